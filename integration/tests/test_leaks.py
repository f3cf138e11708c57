"""What the scrubbing settings promise holds for the data of today's SDKs."""

import json
import os
import subprocess
import time
import uuid

import pytest
from rig import KEY, Envelope, error, until

MAIL, CARD, ADDRESS = "jane.roe@example.com", "4111111111111111", "203.0.113.77"
PROXY = {"mode": "proxy"}
DEFAULTS = "datascrubbingSettings: {scrubData: true, scrubDefaults: true}\n"
NO_ADDRESSES = "datascrubbingSettings: {scrubIpAddresses: true}\n"


def typed(attributes):
    kinds = {str: "string", int: "integer", list: "array"}
    return {name: {"value": value, "type": kinds[type(value)]} for name, value in attributes.items()}


def container(kind, content_type, entry, **headers):
    item = {"type": kind, "item_count": 1, "content_type": f"application/vnd.sentry.items.{content_type}+json"}
    return Envelope(headers, [(item, json.dumps({"version": 2, "items": [entry]}).encode())])


def span(attributes=(), name="GET /shop"):
    trace_id = uuid.uuid4().hex
    entry = {"trace_id": trace_id, "span_id": "aaaabbbbccccdddd", "name": name, "status": "ok", "is_segment": True,
             "start_timestamp": time.time() - 1, "end_timestamp": time.time(),
             "attributes": typed({"sentry.segment.name": "GET /shop", **dict(attributes)})}
    return container("span", "span.v2", entry, trace={"trace_id": trace_id, "public_key": KEY, "sample_rate": "1.0"})


def log(body, attributes=()):
    entry = {"timestamp": time.time(), "trace_id": uuid.uuid4().hex, "level": "info", "body": body}
    return container("log", "log", {**entry, "attributes": typed(dict(attributes))})


def through(sentry, launch, rules, envelope):
    """The text that reaches the upstream."""
    assert launch(relay=PROXY, files={"rules/r.yml": rules}).send(envelope) == 200
    return json.dumps(until(lambda: sentry.items(envelope.items[0][0]["type"]), 4)[0])


def bare(folder, *arguments, text="", **variables):
    return subprocess.run([os.path.abspath(os.environ["BATON"]), *arguments], cwd=folder, input=text, text=True,
                          capture_output=True, timeout=20, check=False, env={"HOME": str(folder), **variables})


@pytest.mark.parametrize("name", ["gen_ai.usage.cache_read.input_tokens", "gen_ai.usage.reasoning.output_tokens",
                                  "gen_ai.usage.cache_creation.input_tokens"])
def test_token_counts_are_no_secrets(sentry, launch, name):
    """The defaults keep the token counts of today's SDKs, as they keep `gen_ai.usage.input_tokens`."""
    sent = json.loads(through(sentry, launch, DEFAULTS, span({name: 4})))
    assert sent["items"][0]["attributes"][name]["value"] == 4


def test_a_card_leaves_the_parameter_of_a_log_too(sentry, launch):
    """scrubbing.md: the settings reach message parameters, so a card that leaves a log's body leaves its parameter."""
    entry = log(f"paid with {CARD}", {"sentry.message.template": "paid with {card}", "sentry.message.parameter.card": CARD})
    assert CARD not in through(sentry, launch, DEFAULTS, entry)


@pytest.mark.parametrize("make", [
    lambda: span({"client.address": ADDRESS, "http.request.header.x-forwarded-for": [ADDRESS]}),
    lambda: log(f"login from {ADDRESS}"),
    lambda: error(message=f"login from {ADDRESS}"),
], ids=["forwarded_for_attribute", "log_body", "message"])
def test_scrub_ip_addresses_removes_the_address(sentry, launch, make):
    """scrubbing.md: `scrubIpAddresses` removes "addresses in text"; rules.md: the client's address is not forwarded."""
    assert ADDRESS not in through(sentry, launch, NO_ADDRESSES, make())


@pytest.mark.parametrize("name", ["gen_ai.request.messages", "gen_ai.response.text", "gen_ai.system_instructions"])
def test_a_card_leaves_prompts_and_answers_under_any_name(sentry, launch, name):
    """The defaults treat the names that today's SDKs write as they treat `gen_ai.input.messages`."""
    assert CARD not in through(sentry, launch, DEFAULTS, span({name: f"my card is {CARD}"}))


def test_a_named_selector_reaches_the_name_of_a_streamed_span(sentry, launch):
    """scrubbing.md: a selector that names a span's description reaches it; in a streamed span that text is `name`."""
    rules = 'piiConfig: {applications: {$span.name: ["@email:replace"], $span.description: ["@email:replace"]}}'
    assert MAIL not in through(sentry, launch, rules, span(name=f"SELECT * FROM users WHERE mail = '{MAIL}'"))


def test_an_address_in_a_url_is_found(sentry, launch):
    """scrubbing.md's remedy for `url.full` finds an e-mail address as URLs spell it, with %40."""
    rules = """piiConfig: {applications: {"$span.attributes.'url.full'.value": ["@email:replace"]}}"""
    assert "jane.roe" not in through(sentry, launch, rules, span({"url.full": "https://shop.example/?to=jane.roe%40example.com"}))


@pytest.mark.parametrize("path", ["integration/otlp/v1/metrics", "otlp/v1/traces"])
def test_otlp_that_baton_cannot_read_does_not_pass_unscrubbed(sentry, launch, path):
    """Scrubbing fails closed: OTLP on a route that Baton does not convert is not passed on in the clear."""
    bodies = []
    sentry._answer = lambda _, body: bodies.append(body) or (404, {})
    relay = launch(relay=PROXY, files={"rules/r.yml": DEFAULTS})
    body = json.dumps({"resourceMetrics": [{"resource": {"attributes": [{"key": "password", "value": {"stringValue": "hunter2"}}]}}]})
    relay.request("POST", f"/api/42/{path}?sentry_key={KEY}", body.encode(), {"Content-Type": "application/json"})
    assert not [body for body in bodies if b"hunter2" in body]


def test_naming_the_mode_does_not_end_default_scrubbing(tmp_path):
    """scrubbing.md: without a config folder Baton scrubs by default, so also with RELAY_MODE=proxy."""
    result = bare(tmp_path, "explain", "-", text='{"extra": {"password": "hunter2"}}',
                  RELAY_MODE="proxy", RELAY_UPSTREAM_URL="http://127.0.0.1:9/")
    assert "[Filtered]" in result.stdout


def test_gone_looks_at_the_whole_envelope(launch):
    """`baton test` fails a `gone` whose text still leaves, in the envelope's attachment."""
    envelope = error(extra={"to": MAIL})
    envelope.items.append(({"type": "attachment", "filename": "receipt.txt"}, MAIL.encode()))
    relay = launch(start=False, relay=PROXY, files={
        "rules/r.yml": 'piiConfig: {applications: {$string: ["@email:replace"]}}',
        "rules/a.envelope": bytes(envelope).decode(),
        "rules/r.test.yml": f"- {{name: never leaves, file: a.envelope, expect: {{gone: [{MAIL}]}}}}"})
    assert relay.cli("test").returncode == 1
