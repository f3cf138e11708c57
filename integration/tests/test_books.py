"""Whatever the traffic, the rules and the upstream do, every item is settled exactly once per destination."""

import json
import random
import re
import socket
import struct
import time
import urllib.request
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest
import rig
import yaml
from rig import KEY, PROJECT, Envelope, error, iso, project, transaction, until

ENVELOPES = 500


class Books:
    """A relay's /metrics. Pass `config` as its `admin` section."""

    def __init__(self):
        self.config = {"listen": f"127.0.0.1:{rig.free_port()}"}

    def text(self):
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        return opener.open(f"http://{self.config['listen']}/metrics", timeout=5).read().decode()

    def sums(self, name, by="category", text=None, **wanted):
        sums = Counter()
        for labels, value in re.findall(rf"^baton_{name}(?:\{{(.*)\}})? (\S+)$", text or self.text(), re.MULTILINE):
            labels = dict(re.findall(r'(\w+)="([^"]*)"', labels))
            if wanted.items() <= labels.items():
                sums[labels.get(by)] += int(float(value))
        return +sums

    def total(self, name, **wanted):
        return self.sums(name, **wanted).total()

    def fates(self, destination="upstream", category="error"):
        return self.sums("items_settled_total", "fate", destination=destination, category=category)

    def is_drained(self):
        return self.total("queue_bytes") == self.total("queue_bytes", stream="dead")


def logs(count, body="hello"):
    entries = [{"timestamp": time.time(), "trace_id": "a" * 32, "level": "info", "body": body} for _ in range(count)]
    headers = {"type": "log", "item_count": count, "content_type": "application/vnd.sentry.items.log+json"}
    return Envelope({}, [(headers, json.dumps({"items": entries}).encode())])


def session(release="good"):
    now = iso(time.time())
    return Envelope.of("session", {"init": True, "started": now, "timestamp": now, "attrs": {"release": release}})


def with_attachment(envelope, content):
    envelope.items.append(({"type": "attachment", "filename": "file.bin"}, content))
    return envelope


def sampling(rate):
    return {"version": 2, "rules": [{"id": 1, "type": "trace", "samplingValue": {"type": "sampleRate", "value": rate},
                                     "condition": {"op": "and", "inner": []}}]}


def quantities(envelopes):
    """What envelopes count as, worked out apart from Baton."""
    counts = Counter()
    for envelope in envelopes:
        for headers, payload in envelope.items:
            match headers["type"]:
                case "event":
                    counts["error"] += 1
                case "transaction":
                    counts.update(transaction=1, span=1 + len(json.loads(payload).get("spans", [])))
                case "attachment":
                    counts.update(attachment_item=1, attachment=len(payload))
                case "log":
                    counts["log_item"] += len(json.loads(payload)["items"])
                case "session":
                    counts["session"] += 1
                case "metric_buckets":
                    counts["metric_bucket"] += len(json.loads(payload))
    return counts


def traffic(dice):
    release = dice.choice(["good"] * 5 + ["local-bad", "upstream-bad"])
    span = {"trace_id": "a" * 32, "span_id": "b" * 16, **rig.transaction_times()}
    match dice.choice(["error", "noisy", "attachment", "transaction", "transaction", "logs", "session", "broken"]):
        case "error":
            return error(message="rare", release=release)
        case "noisy":
            return error(message="noisy", release=release, logger="noisy")
        case "attachment":
            return with_attachment(error(release=release), dice.randbytes(dice.choice([1, 2000, 2000, 300_000])))
        case "transaction":
            return transaction(dice.randbytes(16).hex(), release=release, spans=[span] * dice.randrange(4))
        case "logs":
            return logs(dice.randint(1, 5))
        case "session":
            return session(release)
        case _:
            return Envelope.of("event", b"{not json")


def send_and_hang_up(relay, envelope, pause):
    body = bytes(envelope)
    head = f"POST /api/{PROJECT}/envelope/?sentry_key={KEY} HTTP/1.1\r\nHost: x\r\nContent-Length: {len(body)}\r\n\r\n"
    with socket.create_connection(("127.0.0.1", relay.port)) as connection:
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        connection.sendall(head.encode() + body)
        time.sleep(pause)


@pytest.mark.parametrize(("seed", "mode", "on_rate_limit"), [(1, "managed", "drop"), (2, "managed", "hold"),
                                                             (3, "proxy", "drop")])
def test_the_books_balance(sentry, launch, seed, mode, on_rate_limit):
    dice, faults, books, mirror = random.Random(seed), random.Random(seed), Books(), rig.Sentry()
    sentry.projects[KEY] = project(
        filterSettings={"releases": {"releases": ["upstream-bad"]}}, sampling=sampling(0.7),
        features=["organizations:ourlogs-ingestion"], transactionMetrics={"version": 6},
        metricExtraction={"version": 4}, sessionMetrics={"version": 3} if seed == 1 else {})
    noisy = {"op": "eq", "name": "event.logger", "value": "noisy"}
    rules = {"filterSettings": {"releases": {"releases": ["local-bad"]}}, "sampling": sampling(0.7),
             "piiConfig": {"applications": {"$string": ["@email:replace"]}},
             "throttle": [{"id": "noisy", "by": ["key"], "limit": 5, "window": 3600, "condition": noisy}]}
    relay = launch(relay={"mode": mode}, admin=books.config, files={"rules/rules.yml": yaml.safe_dump(rules)},
                   http={"on_rate_limit": on_rate_limit, "retry_delay": 0, "timeout": 30},
                   destinations=[{"name": "mirror", "dsn": f"http://{'a' * 32}@127.0.0.1:{mirror.port}/7"}])

    def answer(_):
        if (status := faults.choice([200] * 20 + [0, 302, 400, 403, 429, 500, 503])) == 0:
            raise ConnectionError("hangs up without an answer")
        return status

    def send(envelope, pause):
        return relay.send(envelope) if pause is None else send_and_hang_up(relay, envelope, pause)

    sentry.status, sentry.reply_headers = answer, {"Retry-After": "0"}
    envelopes = [traffic(dice) for _ in range(ENVELOPES)]
    pauses = [dice.random() / 300 if dice.random() < 0.15 else None for _ in envelopes]
    try:
        with ThreadPoolExecutor(4) as pool:
            assert set(pool.map(send, envelopes, pauses)) == {200, None}
        assert books.total("items_queued", destination="mirror", category="error") > 0
        mirror.start()
        assert until(lambda: books.is_drained() and not books.total("items_queued"), 30), books.text()
        text = books.text()
    finally:
        mirror.stop()

    received = books.sums("items_received_total", text=text)
    answered = quantities(envelope for envelope, pause in zip(envelopes, pauses) if pause is None)
    for category, sent in quantities(envelopes).items():
        assert answered[category] <= received[category] <= sent, category
    for name, backend in {"upstream": sentry, "mirror": mirror}.items():
        # The gauge cannot go below zero, so only this comparison shows an item that was settled twice.
        assert books.sums("items_settled_total", text=text, destination=name) == received, name
        delivered = books.sums("items_settled_total", text=text, destination=name, fate="delivered")
        del delivered["log_byte"]  # An estimate of Sentry's, which the payload alone does not give.
        assert delivered == quantities(envelope for _, _, envelope in backend.received), name
        assert delivered.keys() >= {"error", "transaction", "attachment", "log_item"}
    fates = set(books.sums("items_settled_total", "fate", text, destination="upstream"))
    assert fates >= {"delivered", "filtered", "sampled", "throttled", "invalid", "refused"}
    assert ("rate_limited" in fates) == (on_rate_limit == "drop")


def test_what_an_earlier_run_left_counts_as_recovered(sentry, launch):
    books = Books()
    sentry.stop()
    relay = launch(relay={"mode": "proxy"}, admin=books.config)
    assert {relay.send(error()) for _ in range(10)} == {200}
    assert books.total("items_queued", category="error") == 10
    relay.stop()
    sentry.start()
    relay.start().send(error())
    assert until(lambda: books.fates() == {"delivered": 11})
    assert [books.total(f"items_{name}") for name in ("received_total", "recovered_total", "queued")] == [1, 10, 0]
