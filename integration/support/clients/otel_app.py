"""Exports a trace and a log record with OpenTelemetry, as the `OTEL_EXPORTER_OTLP_*` variables direct."""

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

with tracer.start_as_current_span("checkout", attributes={"note": "mail jane@example.com today"}):
    tracer.start_span("SELECT 1").end()
    logs.get_logger("shop").emit(body="mail jane@example.com today", severity_number=SeverityNumber.WARN)

traces.shutdown()
logs.shutdown()
