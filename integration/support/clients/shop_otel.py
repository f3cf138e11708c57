"""Exports the traces and the log of `shop_app.py` with OpenTelemetry, as the `OTEL_*` variables direct."""

from opentelemetry._logs import SeverityNumber
from opentelemetry.exporter.otlp.proto.http._log_exporter import OTLPLogExporter
from opentelemetry.exporter.otlp.proto.http.trace_exporter import OTLPSpanExporter
from opentelemetry.sdk._logs import LoggerProvider
from opentelemetry.sdk._logs.export import BatchLogRecordProcessor
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import BatchSpanProcessor

traces, logs = TracerProvider(), LoggerProvider()
traces.add_span_processor(BatchSpanProcessor(OTLPSpanExporter()))
logs.add_log_record_processor(BatchLogRecordProcessor(OTLPLogExporter()))
tracer = traces.get_tracer("shop")

for _ in range(150):
    attributes = {"url.full": "https://shop.example/?password=hunter2", "note": "jane@example.com CUST-77"}
    with tracer.start_as_current_span("checkout", attributes=attributes):
        tracer.start_span("SELECT 1").end()
logs.get_logger("shop").emit(body="noise", severity_number=SeverityNumber.DEBUG)

traces.shutdown()
logs.shutdown()
