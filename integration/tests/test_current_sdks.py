"""Streamed spans and the protocol as it stands after Relay 26.4.0."""

import json
import time
import uuid

import pytest
import yaml
from rig import KEY, Envelope, error, project, streamed, until

PROXY = {"mode": "proxy"}
CHROME = "Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/131.0.0.0 Safari/537.36"


def rules(**keys):
    return {"rules/r.yml": yaml.safe_dump(keys)}


def sampling(rate, kind="trace", **more):
    return rules(sampling={"rules": [{"id": 1, "type": kind, "samplingValue": {"type": "sampleRate", "value": rate}, **more}]})


def values(span):
    return {name: attribute and attribute.get("value") for name, attribute in span["attributes"].items()}


def settled(sentry):
    until(lambda: sentry.received, 3)
    until(lambda: not sentry.received or time.time() - sentry.received[-1][0] > 1)
    return sentry.entries("span")


HEALTH = {"op": "eq", "name": "event.transaction", "value": "GET /health"}


@pytest.mark.parametrize("files", [
    rules(filterSettings={"ignoreTransactions": {"patterns": ["*/health"]}}),
    rules(filterSettings={"generic": {"filters": [{"id": "health", "condition": HEALTH}]}}),
    sampling(0, "transaction", condition=HEALTH),
], ids=["ignoreTransactions", "generic filter", "sampling"])
def test_a_rule_on_a_transaction_holds_for_a_streamed_segment_and_its_children(sentry, launch, files):
    relay = launch(relay=PROXY, files=files)
    for name in "GET /health", "GET /shop":
        trace_id = uuid.uuid4().hex
        assert relay.send(streamed(trace_id, name, count=2, is_segment=False)) == 200
        assert relay.send(streamed(trace_id, name, count=2)) == 200
    assert [values(span)["sentry.segment.name"] for span in settled(sentry)] == ["GET /shop"] * 4


@pytest.mark.parametrize("attributes", [{}, {"sentry.client_sample_rate": 0.5}], ids=["header only", "with the attribute"])
def test_local_sampling_is_declared_on_each_span(sentry, launch, attributes):
    relay = launch(relay=PROXY, files=sampling(0.5))
    for _ in range(30):
        relay.send(streamed(attributes=attributes, rate=0.5, count=2))
    assert {values(span).get("sentry.client_sample_rate") for span in settled(sentry)} == {0.25}


def test_otlp_is_sampled_trace_by_trace(sentry, launch):
    now = time.time_ns()
    spans = [{"traceId": trace_id, "spanId": uuid.uuid4().hex[:16], "name": "x", "startTimeUnixNano": str(now - 10**8),
              "endTimeUnixNano": str(now)} for trace_id in [uuid.uuid4().hex for _ in range(400)] * 2]
    body = json.dumps({"resourceSpans": [{"scopeSpans": [{"spans": spans}]}]}).encode()
    relay = launch(relay=PROXY, files=sampling(0.25))
    assert relay.request("POST", f"/api/42/integration/otlp/v1/traces?sentry_key={KEY}", body, {"Content-Type": "application/json"})[0] == 200
    kept = settled(sentry)
    traces = {span["trace_id"] for span in kept}
    assert 60 < len(traces) < 140 and len(kept) == 2 * len(traces)
    assert {values(span).get("sentry.client_sample_rate") for span in kept} == {0.25}


@pytest.mark.parametrize("setting, is_inferred", [("never", False), ("auto", True)])
def test_ingest_settings_are_obeyed(sentry, launch, setting, is_inferred):
    envelope = streamed(ingest_settings={"infer_ip": setting, "infer_user_agent": setting})
    launch().send(envelope, User_Agent=CHROME, X_Forwarded_For="203.0.113.7")
    text = json.dumps(settled(sentry)[0])
    assert ("Chrome" in text, "203.0.113.7" in text) == (is_inferred, is_inferred)


def test_the_attributes_that_are_now_personal_are_scrubbed(sentry, launch):
    sentry.projects[KEY] = project(datascrubbingSettings={"scrubData": True, "scrubDefaults": True})
    launch().send(streamed(attributes={
        "url.full": "https://shop.example/?password=plum-1", "url.query": "password=plum-2",
        "db.query.text": "set password='plum-3'", "http.response.header.set-cookie": ["sessionid=plum-4; Path=/"],
        "http.request.header.cookie": ["theme=dark", "JSESSIONID=plum-5"], "note": "used 5 tokens"}))
    text = json.dumps(settled(sentry)[0])
    assert "plum" not in text and "theme=dark" in text and "used 5 tokens" in text, text


@pytest.mark.parametrize("inner, is_kept", [
    ({"op": "release", "name": "event.release", "comparator": "gte", "value": "1.2.0"}, True),
    ({"op": "release", "name": "event.release", "comparator": "gte", "value": "2.10.0"}, False),
    ({"op": "cidr", "name": "envelope.client_ip", "value": ["203.0.113.0/24"]}, True),
    ({"op": "cidr", "name": "envelope.client_ip", "value": ["198.51.100.0/24"]}, False),
    ({"op": "not_invented_yet", "name": "event.release"}, True),
    ({"op": "eq", "name": "not_invented_yet.field", "value": 1}, True),
], ids=["new release", "old release", "inside", "outside", "unknown operator", "unknown root"])
def test_an_upstream_filter_under_not_drops_only_what_it_means(sentry, launch, inner, is_kept):
    mine = {"id": "f", "isEnabled": True, "condition": {"op": "not", "inner": inner}}
    sentry.projects[KEY] = project(filterSettings={"generic": {"version": 1, "filters": [mine]}})
    assert launch().send(error(release="2.9.0"), X_Forwarded_For="203.0.113.7") == 200
    assert bool(until(sentry.event_ids, 2)) == is_kept


def test_a_log_may_be_two_mebibytes(sentry, launch):
    item = {"type": "log", "item_count": 1, "content_type": "application/vnd.sentry.items.log+json"}
    log = {"timestamp": time.time(), "level": "info", "body": "x" * 1_500_000}
    assert launch(relay=PROXY).send(Envelope({}, [(item, json.dumps({"version": 2, "items": [log]}).encode())])) == 200
    assert until(lambda: sentry.entries("log"))


def test_no_envelope_leaves_with_more_than_500_items(sentry, launch):
    envelope = error()
    envelope.items += [({"type": "attachment", "filename": f"{number}.txt"}, b"1") for number in range(700)]
    if launch(relay=PROXY).send(envelope) == 200:
        assert until(lambda: len(sentry.items("attachment")) == 700)
    assert all(len(envelope.items) <= 500 for _, _, envelope in sentry.received)
