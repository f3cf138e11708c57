"""Unmodified SDKs and tools, sending through Baton to the mock upstream."""

import json
import shutil
import sys
import zlib
from urllib.parse import urlencode

import clients
import pytest
import rig
from rig import KEY, PROJECT, until

SCRUBBED_NOTE = "mail [email] today"
FULL_SNAPSHOT = 2
RUST_APP = clients.FOLDER / "rust/target/debug/rust-client"


@pytest.fixture
def relay(sentry, launch):
    """A managed Baton whose project filters noise, samples health checks out, and scrubs."""
    no_health_checks = {"id": 7, "type": "trace", "samplingValue": {"type": "sampleRate", "value": 0.0},
                        "condition": {"op": "eq", "name": "trace.transaction", "value": "healthcheck"}}
    sentry.projects[KEY] = rig.project(
        filterSettings={"errorMessages": {"patterns": ["*noise*"]}},
        sampling={"version": 2, "rules": [no_health_checks]},
        transactionMetrics={"version": 1},
        piiConfig={"applications": {"$string": ["@email:replace"]}},
        datascrubbingSettings={"scrubData": True, "scrubDefaults": True},
        features=["organizations:session-replay", "organizations:ourlogs-ingestion",
                  "organizations:relay-otlp-traces-endpoint", "organizations:relay-otel-logs-endpoint",
                  "organizations:standalone-span-ingestion", "projects:span-v2-experimental-processing"],
    )
    return launch(tunnel={"paths": ["/tunnel"], "allow": [KEY]})


def dsn(relay):
    return f"http://{KEY}@127.0.0.1:{relay.port}/{PROJECT}"


def entries(sentry, kind):
    return [entry for container in sentry.items(kind) for entry in container["items"]]


def assert_one_error_is_kept_and_one_filtered(sentry):
    assert until(lambda: sentry.items("event") and sentry.reported("filtered_events"))
    assert sentry.reported("filtered_events") == {("error-message", "error"): 1}
    event, = sentry.items("event")
    assert event["exception"]["values"][-1]["value"] == "payment failed"
    assert (event["release"], event["extra"]["note"]) == ("shop@1.0", SCRUBBED_NOTE)
    assert event["extra"]["password"] == "[Filtered]"


def assert_one_transaction_is_kept_and_one_sampled(sentry):
    assert until(lambda: sentry.items("transaction") and sentry.reported("filtered_sampling_events"))
    kept, = sentry.items("transaction")
    assert (kept["transaction"], [span["description"] for span in kept["spans"]]) == ("checkout", ["SELECT 1"])
    assert sentry.reported("filtered_sampling_events")[("Sampled:0", "transaction_indexed")] == 1


@pytest.mark.parametrize("app", [clients.PYTHON_APP, (*clients.NODE_APP, "static")], ids=["python", "node"])
def test_errors_and_transactions(sentry, relay, app):
    clients.run(*app, SENTRY_DSN=dsn(relay))
    assert_one_error_is_kept_and_one_filtered(sentry)
    assert_one_transaction_is_kept_and_one_sampled(sentry)


def test_node_streams_spans(sentry, relay):
    clients.run(*clients.NODE_APP, "stream", SENTRY_DSN=dsn(relay))
    assert_one_error_is_kept_and_one_filtered(sentry)
    assert until(lambda: entries(sentry, "span") and sentry.reported("filtered_sampling_events"))
    spans = {span["name"]: span for span in entries(sentry, "span")}
    assert set(spans) == {"checkout", "SELECT 1"}
    assert spans["checkout"]["attributes"]["note"]["value"] == SCRUBBED_NOTE
    assert sentry.reported("filtered_sampling_events") == {("Sampled:0", "span_indexed"): 2}


def test_rust(sentry, relay):
    assert RUST_APP.exists(), "run `cargo build` in integration/support/clients/rust"
    clients.run(str(RUST_APP), SENTRY_DSN=dsn(relay))
    assert_one_error_is_kept_and_one_filtered(sentry)
    assert_one_transaction_is_kept_and_one_sampled(sentry)


@pytest.mark.parametrize("route", ["dsn", "tunnel"])
def test_browser(sentry, relay, route):
    chromium = shutil.which("chromium")
    assert chromium, "chromium is not on PATH"
    options = {"dsn": dsn(relay)} | ({"tunnel": relay.url + "tunnel"} if route == "tunnel" else {})
    answers = json.loads(clients.run("node", str(clients.FOLDER / "browser_app.mjs"), chromium, urlencode(options)))
    assert answers == [200, 200]

    assert_one_error_is_kept_and_one_filtered(sentry)
    assert until(lambda: "pageload" in {span["attributes"]["sentry.op"]["value"] for span in entries(sentry, "span")})
    assert until(lambda: any(event["segment_id"] == 0 for event in sentry.items("replay_event")))
    trace, = (envelope.headers["trace"] for _, _, envelope in sentry.received
              if envelope.items[0][0]["type"] == "event")
    assert trace["replay_id"] == sentry.items("replay_event")[0]["replay_id"]
    recordings = [payload.partition(b"\n") for _, _, envelope in sentry.received
                  for headers, payload in envelope.items if headers["type"] == "replay_recording"]
    first, = (body for header, _, body in recordings if json.loads(header)["segment_id"] == 0)
    steps = json.loads(first if first.startswith(b"[") else zlib.decompress(first))
    assert FULL_SNAPSHOT in {step["type"] for step in steps}


def sentry_cli(relay, *arguments):
    return clients.run(str(rig.SOURCE / "integration/node_modules/.bin/sentry-cli"), *arguments, folder=relay.folder,
                       SENTRY_DSN=dsn(relay), SENTRY_URL=relay.url, SENTRY_DISABLE_UPDATE_CHECK="true")


def test_sentry_cli_sends_events(sentry, relay):
    for message in ("noise from a flaky probe", "payment failed"):
        sentry_cli(relay, "send-event", "--no-environ", "-m", message, "-e", "note:mail jane@example.com today")
    assert until(lambda: sentry.items("event") and sentry.reported("filtered_events"))
    event, = sentry.items("event")
    assert "payment failed" in event["logentry"].values() and event["extra"]["note"] == SCRUBBED_NOTE


def test_sentry_cli_checks_in(sentry, relay):
    sentry_cli(relay, "monitors", "run", "nightly", "--", "true")
    assert until(lambda: len(sentry.items("check_in")) == 2)
    assert {(check_in["monitor_slug"], check_in["status"]) for check_in in sentry.items("check_in")} == {
        ("nightly", "in_progress"), ("nightly", "ok")}


@pytest.mark.parametrize("compression", ["none", "gzip"])
def test_opentelemetry(sentry, relay, compression):
    clients.run(sys.executable, str(clients.FOLDER / "otel_app.py"),
                OTEL_EXPORTER_OTLP_ENDPOINT=f"{relay.url}api/{PROJECT}/integration/otlp",
                OTEL_EXPORTER_OTLP_HEADERS=f"x-sentry-auth=sentry%20sentry_key%3D{KEY}",
                OTEL_EXPORTER_OTLP_COMPRESSION=compression)
    assert until(lambda: entries(sentry, "span") and entries(sentry, "log")), relay.log()
    spans, (log,) = {span["name"]: span for span in entries(sentry, "span")}, entries(sentry, "log")
    assert spans["SELECT 1"]["parent_span_id"] == spans["checkout"]["span_id"]
    assert spans["checkout"]["attributes"]["note"]["value"] == SCRUBBED_NOTE
    assert (log["body"], log["level"], log["trace_id"]) == (SCRUBBED_NOTE, "warn", spans["checkout"]["trace_id"])
