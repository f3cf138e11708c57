"""Calls the Node service at `STOCK_URL` in sixty traces, and prints the ids of those that failed."""

import os
import urllib.error
import urllib.request

import sentry_sdk

sentry_sdk.init(traces_sample_rate=1.0, transport_queue_size=1000)

for number in range(60):
    sentry_sdk.new_trace()
    with sentry_sdk.start_span(name="checkout") as span:
        try:
            urllib.request.urlopen(os.environ["STOCK_URL"] + ("fail" if number % 6 == 0 else "work")).close()
        except urllib.error.HTTPError:
            print(span.trace_id)

urllib.request.urlopen(os.environ["STOCK_URL"] + "stop").close()
sentry_sdk.flush(30)
