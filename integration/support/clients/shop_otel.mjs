// Exports what `shop_otel.py` exports, with OpenTelemetry for JavaScript, which writes JSON.
import { ROOT_CONTEXT, trace } from "@opentelemetry/api";
import { OTLPLogExporter } from "@opentelemetry/exporter-logs-otlp-http";
import { OTLPTraceExporter } from "@opentelemetry/exporter-trace-otlp-http";
import { detectResources, envDetector } from "@opentelemetry/resources";
import { BatchLogRecordProcessor, LoggerProvider } from "@opentelemetry/sdk-logs";
import { BasicTracerProvider, BatchSpanProcessor } from "@opentelemetry/sdk-trace-base";

const DEBUG = 5;
const resource = detectResources({ detectors: [envDetector] });
const traces = new BasicTracerProvider({ resource, spanProcessors: [new BatchSpanProcessor(new OTLPTraceExporter())] });
const logs = new LoggerProvider({ resource, processors: [new BatchLogRecordProcessor({ exporter: new OTLPLogExporter() })] });
const tracer = traces.getTracer("shop");

for (let count = 0; count < 150; count++) {
  const attributes = { "url.full": "https://shop.example/?password=hunter2", note: "jane@example.com CUST-77" };
  const root = tracer.startSpan("checkout", { attributes });
  tracer.startSpan("SELECT 1", {}, trace.setSpan(ROOT_CONTEXT, root)).end();
  root.end();
}
logs.getLogger("shop").emit({ body: "noise", severityNumber: DEBUG });

await traces.shutdown();
await logs.shutdown();
