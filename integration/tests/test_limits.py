"""Past a limit there is a refusal that names it, and Baton goes on serving. docs/limits.md lists the limits."""

import json
import os
import socket
import zlib

import bench
import brotli
import pytest
import rig
import zstandard
from rig import KEY, PROJECT, Envelope, error, until
from test_books import Books, logs, session, with_attachment

PATH = f"/api/{PROJECT}/envelope/?sentry_key={KEY}"
MIB = 1 << 20
REJECTED = (200, "these records lack an id")


def post(relay, body, path=PATH, **headers):
    status, _, reply = relay.request("POST", path, bytes(body), headers)
    return status, reply.decode(errors="replace")


def serves(relay, sentry):
    envelope = error()
    return relay.send(envelope) == 200 and until(lambda: envelope.headers["event_id"] in sentry.event_ids())


def head_only(relay, length):
    """The answer to a request whose body never comes."""
    with socket.create_connection(("127.0.0.1", relay.port), timeout=10) as connection:
        connection.sendall(f"POST {PATH} HTTP/1.1\r\nHost: x\r\nContent-Length: {length}\r\n\r\n".encode())
        return connection.recv(4096).decode()


def nested(depth):
    return Envelope.of("event", b'{"extra":' + b"[" * (depth - 1) + b"]" * (depth - 1) + b"}")


def event_of(size):
    return Envelope.of("event", b'{"message":"%s"}' % (b"x" * (size - 14)))


def test_items_that_are_too_large_or_too_many(sentry, launch):
    books = Books()
    relay = launch(admin=books.config, limits={"max_attachment_size": 1000, "max_attachments_size": 1500})
    assert serves(relay, sentry) and post(relay, event_of(MIB - 1024))[0] == 200
    for name, envelope in [
        ("event", event_of(MIB + 1)),
        # The id that this event is given would make it too large for the next hop.
        ("event", event_of(MIB)),
        ("log", logs(1, "x" * 2 * MIB)),
        ("log", logs(13, "x" * 1_000_000)),
        ("check_in", Envelope.of("check_in", b" " * (100 * 1024 + 1))),
        ("client_report", Envelope.of("client_report", b" " * 4097)),
        ("session", Envelope({}, session().items * 101)),
        ("attachment", with_attachment(error(), b"x" * 1001)),
        ("attachment", with_attachment(with_attachment(error(), b"x" * 1000), b"x" * 501)),
    ]:
        status, reply = post(relay, envelope)
        assert status == 413 and f"size limits for type '{name}" in reply, (name, reply)
    assert books.total("items_settled_total", category="error", fate="invalid", reason="too_large:event") == 2
    assert serves(relay, sentry)


def test_the_shape_of_an_envelope(sentry, launch):
    relay = launch()
    for envelope, words in [
        (Envelope({}, [({"type": "unknown"}, b"")] * 10_001), "more than 10000 items"),
        (Envelope({"padding": "x" * MIB}), f"longer than {MIB} bytes"),
        (b'{"a":' + b"[" * 100_000 + b"\n", "deep"),
    ]:
        status, reply = post(relay, envelope)
        assert status == 400 and words in reply, reply
    assert relay.request("GET", "/api/relay/healthcheck/live/", None, {"Padding": "x" * 140_000})[0] == 431
    assert serves(relay, sentry)


@pytest.mark.parametrize("is_config_known", [True, False])
def test_json_that_is_too_deep(sentry, launch, is_config_known):
    if not is_config_known:
        sentry.stop()
    relay = launch(start=False).start("live")
    assert not is_config_known or serves(relay, sentry)
    assert post(relay, nested(127))[0] == 200
    for depth in 128, 400_000:
        for status, reply in [post(relay, nested(depth)),
                              post(relay, nested(depth).items[0][1], PATH.replace("envelope", "store"))]:
            assert status == 400 and "deep" in reply, reply


def test_json_with_too_many_values(sentry, launch):
    relay = launch(limits={"max_event_size": "3MiB"})
    status, reply = post(relay, Envelope.of("event", b'{"extra":[' + b"0," * MIB + b"0]}"))
    assert status == 400 and "exceeds a limit" in reply, reply
    assert serves(relay, sentry)


def test_a_body_that_is_declared_too_large_is_refused_unread(launch):
    reply = head_only(launch(), 200 * MIB + 1)
    assert reply.startswith("HTTP/1.1 413") and f"larger than {200 * MIB} bytes" in reply


def test_a_body_that_stalls(launch):
    assert head_only(launch(limits={"read_timeout": 1}), 100).startswith("HTTP/1.1 408")


def bomb(encoding, size):
    if encoding == "br":
        return brotli.compress(bytes(size), quality=2)
    if encoding == "zstd":
        return zstandard.compress(bytes(size))
    return zlib.compress(bytes(size), wbits=31 if encoding == "gzip" else 15)


@pytest.mark.parametrize("encoding", ["gzip", "deflate", "br", "zstd"])
def test_a_decompression_bomb_is_refused_without_being_kept(sentry, launch, encoding):
    relay = launch(limits={"max_envelope_size": "64MiB"})
    assert serves(relay, sentry)
    before = bench.memory_mb(relay.process.pid, "VmHWM")
    status, reply = post(relay, bomb(encoding, 80 * MIB), **{"Content-Encoding": encoding})
    assert status == 413 and f"larger than {64 * MIB} bytes when decoded" in reply
    assert bench.memory_mb(relay.process.pid, "VmHWM") - before < 32
    assert serves(relay, sentry)


def field(tag, content):
    length, prefix = len(content), bytearray([tag << 3 | 2])
    while length > 127:
        prefix.append(length & 127 | 128)
        length >>= 7
    return bytes(prefix) + bytes([length]) + content


@pytest.mark.parametrize(("route", "media_type", "body", "want"), [
    ("otlp/v1/traces", "x-protobuf", field(1, field(2, field(2, b"") * 2_000_000)), REJECTED),
    ("otlp/v1/logs", "x-protobuf", field(1, field(2, field(2, field(6, b"") * 2_000_000))), REJECTED),
    ("otlp/v1/traces", "json", b'{"resourceSpans":[{"scopeSpans":[{"spans":[%s{}]}]}]}' % (b"{}," * 1_000_000),
     REJECTED),
    ("otlp/v1/traces", "json", b'{"resourceSpans":[{"scopeSpans":[{"spans":[%s[]]}]}]}' % (b"[]," * 1_000_000),
     REJECTED),
    ("otlp/v1/logs", "json", b'{"resourceLogs":[{"scopeLogs":[{"logRecords":[{"body":%s{"x":[%s0]}%s}]}]}]}'
     % (b'{"arrayValue":{"values":[' * 30, b"0," * 200_000, b"]}}" * 30), (200, "{}")),
    ("otlp/v1/logs", "x-protobuf", field(1, field(1, field(1, b"") * 50_000) + field(2, field(2, b"") * 20_000)),
     (200, "")),
    ("vercel/logs", "json", b"[%s0]" % (b"0," * 1_000_000), (400, "no line is a log")),
    ("vercel/logs", "json", b'[{"timestamp":1,"a":[%s0]}]' % (b"0," * 2_000_000), (400, "no line is a log")),
], ids=["spans", "attributes", "spans in JSON", "spans as arrays", "nested values", "inherited", "lines", "one line"])
def test_a_batch_of_empty_parts_takes_little_memory_and_time(sentry, launch, route, media_type, body, want):
    relay = launch(relay={"mode": "proxy"})
    before = bench.memory_mb(relay.process.pid, "VmHWM")
    status, reply = post(relay, body, PATH.replace("envelope", f"integration/{route}"),
                         **{"Content-Type": f"application/{media_type}"})
    assert status == want[0] and want[1] in reply, reply
    assert bench.memory_mb(relay.process.pid, "VmHWM") - before < 40
    assert serves(relay, sentry)


def test_the_size_of_the_queue(sentry, launch):
    sentry.stop()
    relay = launch(relay={"mode": "proxy"}, spool={"envelopes": {"max_disk_size": "1MB"}})
    status, reply = post(relay, with_attachment(error(), os.urandom(1_100_000)))
    assert status == 413 and "larger than the queue can hold" in reply
    large = with_attachment(error(), os.urandom(600_000))
    assert post(relay, large)[0] == 200
    status, headers, reply = relay.request("POST", PATH, bytes(large))
    assert (status, headers["Retry-After"], json.loads(reply)["causes"]) == (503, "5", ["the queue is full"])


def test_one_unknown_key_cannot_fill_the_queue(sentry, launch):
    sentry.stop()
    relay = launch(start=False, spool={"envelopes": {"max_disk_size": "1MB"}}).start("live")
    replies = [post(relay, with_attachment(error(), os.urandom(100_000)), PATH.replace(KEY, "b" * 32))
               for _ in range(4)]
    assert [status for status, _ in replies] == [200, 200, 200, 503] and "config has not arrived" in replies[3][1]
    assert post(relay, error())[0] == 200


def test_a_quota_of_zero(sentry, launch):
    sentry.projects[KEY] = rig.project(quotas=[{"categories": ["error"], "limit": 0, "reasonCode": "off"}])
    relay = launch()
    assert until(lambda: relay.send(error()) == 429)
    assert relay.request("POST", PATH, bytes(error()))[1]["X-Sentry-Rate-Limits"].startswith("60:error:")
