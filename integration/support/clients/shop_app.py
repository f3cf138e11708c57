"""Sends something for every rule in `config/`, with the newest Python SDK on its defaults."""

from typing import Any

import sentry_sdk
import sentry_sdk.logger

# Events carry lines of this file, which scrubbing leaves alone, so no line may hold these texts whole.
PASSWORD = "hunter" + str(2)
NOTE = f"jane{chr(64)}example.com CUST-{77}"

sentry_sdk.init(traces_sample_rate=1.0, transport_queue_size=1000)

for _ in range(150):
    sentry_sdk.new_trace()
    attributes = {"url.full": f"https://shop.example/?password={PASSWORD}", "note": NOTE}
    with sentry_sdk.start_span(name="checkout", attributes=attributes), sentry_sdk.start_span(name="SELECT 1"):
        pass
sentry_sdk.logger.debug("noise")

sentry_sdk.capture_event({"message": "crawler", "request": {"headers": {"User-Agent": "Googlebot/2.1"}}})
frame = {"filename": "chrome-extension://abc/a.js", "abs_path": "chrome-extension://abc/a.js"}
sentry_sdk.capture_event({"exception": {"values": [{"type": "Extension", "stacktrace": {"frames": [frame]}}]}})
overlay: Any = {"message": "overlay", "debug_meta": {"images": [{"type": "pe", "code_file": "/a/hook64.dll"}]}}
sentry_sdk.capture_event(overlay)
for _ in range(110):
    sentry_sdk.capture_event({"message": "storm", "extra": {"password": PASSWORD, "note": NOTE}})
sentry_sdk.flush(30)
