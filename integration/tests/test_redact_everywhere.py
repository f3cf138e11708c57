"""Seeded plantings that must be found, and real traffic in which nothing else may change."""

import json
import os
import random
import re
import time
import urllib.parse
import uuid

import pytest
import rig
from rig import Envelope, until
from test_redact import PROXY, plain, rules

# Each text, and a part of it that no escape hides.
PLANTS = {
    "jane.roe@example.com": "jane.roe", "203.0.113.77": "113.77", "2001:db8:85a3::8a2e:370:7334": "8a2e",
    "4111 1111 1111 1111": "4111", "DE89 3704 0044 0532 0130 00": "0532", "ssn 536-90-4399": "90-4399",
    "+44 20 7946 0958": "7946", "gh" + "p_" + "a1B2c3D4e5F6" * 3: "a1B2c3", "postgres://shop:plum-7@db.example/": "plum-7",
}
CHANGED = rig.CORPUS / "redacted.json"


def hidden(dice):
    text = dice.choice(list(PLANTS))
    value = dice.choice([text, f"see {text} now", f"q={urllib.parse.quote(text, safe='')}&page=two", json.dumps({"a": [text]})])
    for _ in range(dice.randrange(12)):
        value = dice.choice([[value], {"inner": value}, {text: value}, ["filler", value]])
    return value


def envelope_with(dice):
    value, trace_id = hidden(dice), uuid.uuid4().hex
    attributes = rig.typed({"note": json.dumps(value)})

    def container(kind, **entry):
        headers = {"type": kind, "item_count": 1, "content_type": f"application/vnd.sentry.items.{kind.replace('_', '-')}+json"}
        entry |= {"timestamp": time.time(), "trace_id": trace_id, "attributes": attributes}
        return Envelope({}, [(headers, json.dumps({"items": [entry]}).encode())])

    envelope = dice.choice([
        rig.error(message=json.dumps(value), extra={"note": value}), rig.transaction(contexts={"own": {"note": value}}),
        rig.streamed(name=dice.choice(list(PLANTS)), attributes={"note": json.dumps(value)}),
        container("log", level="info", body=json.dumps(value)), container("trace_metric", name="a", type="counter", value=1),
        *(Envelope.of(kind, {"monitor_slug": "a", "platform": "python", "note": value}, event_id=trace_id, note=value)
          for kind in ["check_in", "session", "profile_chunk", "attachment", "user_report", "not_invented_yet"]),
    ])
    if dice.random() < 0.3:
        envelope.items = [(headers, payload.replace(b"@", b"\\u0040").replace(b"jane", b"\\u006aane")) for headers, payload in envelope.items]
    return envelope


def leaks(text):
    """Random ids and times can hold a few digits by chance, so only a part between other signs counts."""
    text = urllib.parse.unquote(text.replace("\\u006a", "j"))
    return [part for plant, part in PLANTS.items() if (plant[plant.index(part):][:12] if part.isalnum() else part) in text]


@pytest.mark.parametrize("mode", ["proxy", "managed"])
def test_no_planted_value_reaches_queue_destination_log_or_admin_api(sentry, launch, admin, mode):
    sentry.use_realistic_configs()
    relay = launch(relay={"mode": mode}, files=rules(), admin=admin.config, logging={"level": "trace"},
                   destinations=[{"name": "copy", "file": "copy.jsonl"}])
    dice = random.Random(16)
    sentry.status = lambda _: 503
    envelopes = [envelope_with(dice) for _ in range(400)]
    assert all(leaks(bytes(envelope).decode()) for envelope in envelopes)
    send = [relay.send(envelope, X_Forwarded_For="203.0.113.77") for envelope in envelopes]
    assert set(send) == {200}
    places = {stream: relay.cli("queue", "export", stream).stdout for stream in ["urgent", "bulk", "retry", "waiting", "buckets"]}
    sentry.status = lambda _: 200
    assert until(lambda: not any(one["backlog_bytes"] for one in json.loads(admin("/api/status"))["destinations"]), 30)

    places["upstream"] = "".join(bytes(envelope).decode() for _, _, envelope in list(sentry.received))
    places |= {"mirror": (relay.folder / "copy.jsonl").read_text(), "log": relay.log()}
    places |= {path: admin(path) for path in ["/api/status", "/api/findings", "/api/recent", "/api/projects", "/metrics"]}
    assert len(sentry.received) > 250 and places["bulk"] + places["retry"]
    assert {place: found for place, text in places.items() if (found := leaks(text))} == {}


def strings(value):
    if isinstance(value, dict):
        return set(value).union(*map(strings, value.values()))
    if isinstance(value, list):
        return set().union(*map(strings, value))
    return {value} if isinstance(value, str) else set()


def strings_of(kind, payload):
    found = set()
    for line in plain(kind, payload).splitlines():
        try:
            found |= strings(json.loads(line))
        except ValueError:
            found.add(line.replace(b"\0", b"").decode(errors="replace"))
    return found


def test_in_real_traffic_only_what_is_personal_or_secret_changes(sentry, launch):
    """`redacted.json` lists each string that changes. `RECORD=1` writes it anew, and it must then be read."""
    relays = [launch(relay=PROXY, files=files) for files in (rules(dryRun=True), rules(unreadable="pass"))]
    recordings = [rig.Recording.load(path).repaired() for path in sorted((rig.CORPUS / "sdk").glob("*.body"))]
    sent = "".join(recording.plain.replace(b"\0", b"").decode(errors="replace") for recording in recordings)
    arrived = []
    for relay in relays:
        sentry.received.clear()
        for recording in recordings:
            relay.request(recording.method, recording.path, recording.body, recording.headers)
        until(lambda: sentry.received and time.time() - sentry.received[-1][0] > 2, 30)
        items = [item for _, _, envelope in list(sentry.received) for item in envelope.items]
        arrived.append(set().union(*(strings_of(headers["type"], payload) for headers, payload in items if headers["type"] != "client_report")))

    # Each run makes up some ids, which no recording holds.
    changed = sorted(re.sub(r"\d{10}\.\d+", "a time", text) for text in arrived[0] - arrived[1] if text in sent or not text.replace("-", "").isalnum())
    if os.environ.get("RECORD"):
        CHANGED.write_text(json.dumps(changed, indent=0) + "\n")
    assert changed == json.loads(CHANGED.read_text())


def test_a_real_relay_takes_each_redacted_recording(sentry, launch, peer, recording_path):
    sentry.use_realistic_configs()
    last_hop = launch(binary=peer, normalization={"level": "full"})
    recording = rig.Recording.load(recording_path).repaired()
    results = []
    for files in (rules(dryRun=True), rules(unreadable="pass")):
        first_hop = launch(relay=PROXY, upstream=last_hop.url, files=files)
        status, payloads = rig.replay(recording, first_hop, sentry)
        results.append((status, sorted(kind for kind, _ in payloads)))
        first_hop.stop()
    assert results[1] == results[0]
