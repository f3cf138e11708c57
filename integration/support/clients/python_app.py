"""Sends two transactions and two errors with the Python SDK. The DSN is in `SENTRY_DSN`."""

import sentry_sdk

sentry_sdk.init(release="shop@1.0", traces_sample_rate=1.0)
sentry_sdk.set_extra("password", "hunter2")
sentry_sdk.set_extra("note", "mail jane@example.com today")

for name in ("healthcheck", "checkout"):
    with sentry_sdk.start_transaction(name=name, op="task"), sentry_sdk.start_span(op="db", name="SELECT 1"):
        pass

for message in ("noise from a flaky probe", "payment failed"):
    try:
        raise RuntimeError(message)
    except RuntimeError:
        sentry_sdk.capture_exception()

sentry_sdk.flush(10)
