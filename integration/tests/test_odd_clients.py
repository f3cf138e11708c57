"""Odd but harmless things that old SDKs, load balancers and platforms send. Each has one clear meaning."""

import base64
import gzip
import json
import os
import socket
import time
import uuid
import zlib
from dataclasses import dataclass, field

import pytest
import rig
from rig import KEY, PROJECT, until

API = f"/api/{PROJECT}"
AUTH = {"X-Sentry-Auth": f"Sentry sentry_version=7, sentry_key={KEY}"}
BASIC = {"Authorization": "Basic dXNlcjpwYXNz"}
EVENT = b'{"extra":{"note":"odd"}}'
CSP = json.dumps({"csp-report": {"document-uri": "https://shop.example/", "blocked-uri": "https://ads.example/",
                                 "effective-directive": "script-src", "violated-directive": "script-src"}}).encode()
EXPECT_CT = json.dumps({"expect-ct-report": {"hostname": "shop.example", "port": 443}}).encode()
NOW = rig.iso(time.time())[:19]


def envelope(header="{}", event=EVENT, newline=b"\n"):
    return newline.join([header.encode(), b'{"type":"event"}', event, b""])


def raw_deflate(data):
    return zlib.compress(data)[2:-4]


def form(*parts, boundary="outer"):
    """A multipart body from pairs of a disposition's parameters and a content."""
    return b"".join(f"--{boundary}\r\nContent-Disposition: form-data; {names}\r\n\r\n".encode() + content + b"\r\n"
                    for names, content in parts) + f"--{boundary}--\r\n".encode()


@dataclass
class Request:
    path: str = f"{API}/envelope/"
    body: bytes = envelope()
    auth: dict = field(default_factory=AUTH.copy)
    headers: dict = field(default_factory=dict)
    note: str = "odd"

    def send(self, relay):
        status, _, answer = relay.request("POST", self.path, self.body, self.auth | self.headers)
        assert status == 200, answer


EVENTS = {
    "the site's own Basic auth, and a DSN in the envelope": Request(
        auth=BASIC, body=envelope(f'{{"dsn":"https://{KEY}@sentry.example/{PROJECT}"}}')),
    "the site's own Basic auth beside Sentry's": Request(headers=BASIC),
    "the same key in header and query": Request(f"{API}/envelope/?sentry_key={KEY}"),
    "a query that is no auth": Request(f"{API}/envelope/?sentry_release=1"),
    "auth in Authorization": Request(auth={"Authorization": AUTH["X-Sentry-Auth"]}),
    "a date in the auth header": Request(
        auth={"X-Sentry-Auth": AUTH["X-Sentry-Auth"] + ", sentry_timestamp=2019-12-13 12:02:58.94"}),
    "no last slash": Request(f"{API}/envelope"),
    "a doubled slash": Request(f"/{API}/envelope/"),
    "sent_at with seven decimals": Request(body=envelope(f'{{"sent_at":"{NOW}.0926585+00:00"}}')),
    "sent_at without a zone": Request(body=envelope(f'{{"sent_at":"{NOW}"}}')),
    "an empty event id": Request(body=envelope('{"event_id":""}')),
    "CRLF line ends": Request(body=envelope(newline=b"\r\n")),
    "two newlines at the end": Request(body=envelope() + b"\n"),
    "a lone surrogate": Request(body=envelope(event=EVENT.replace(b"odd", rb"odd\uD800")), note="odd\ufffd"),
    "a byte that is no UTF-8": Request(body=envelope(event=EVENT.replace(b"odd", b"odd\xff")), note="odd\ufffd"),
    "a bare NaN": Request(body=envelope(event=b'{"extra":{"note":"odd","ratio":NaN}}')),
    "GZIP in capitals": Request(body=gzip.compress(envelope()), headers={"Content-Encoding": "GZIP"}),
    "deflate with zlib framing": Request(body=zlib.compress(envelope()), headers={"Content-Encoding": "deflate"}),
    "deflate without it": Request(body=raw_deflate(envelope()), headers={"Content-Encoding": "deflate"}),
    "store in base64": Request(f"{API}/store/", base64.b64encode(EVENT)),
    "store in base64 and zlib": Request(f"{API}/store/", base64.b64encode(zlib.compress(EVENT))),
}


@pytest.fixture(scope="module")
def running(tmp_path_factory, request):
    """One Baton for the whole table."""
    sentry = rig.Sentry().start()
    request.addfinalizer(sentry.stop)
    sentry.projects[KEY] = rig.project(
        features=["organizations:ourlogs-ingestion", "organizations:relay-otel-logs-endpoint"],
        piiConfig={"applications": {"$string": ["@email:replace"]}})
    relay = rig.Relay(os.path.abspath(os.environ["BATON"]), tmp_path_factory.mktemp("baton"), sentry.url)
    request.addfinalizer(relay.stop)
    return relay.start(), sentry


@pytest.fixture
def relay(running):
    return running[0]


@pytest.fixture
def upstream(running):
    running[1].received.clear()
    return running[1]


def arrived(upstream, *kinds):
    item, = until(lambda: upstream.items(*kinds), 5)
    return item


@pytest.mark.parametrize("oddity", EVENTS)
def test_the_event_arrives(relay, upstream, oddity):
    EVENTS[oddity].send(relay)
    assert arrived(upstream, "event")["extra"]["note"] == EVENTS[oddity].note


def test_two_different_keys_are_refused(relay):
    assert relay.request("POST", f"{API}/envelope/?sentry_key={'f' * 32}", envelope(), AUTH)[0] == 401


def test_the_second_sent_at_counts_and_a_time_without_a_zone_is_utc(relay, upstream):
    seconds = int(time.time()) - 60
    header = f'{{"sent_at":"2022-07-01T00:00:00Z","sent_at":"{rig.iso(time.time())}"}}'
    Request(body=envelope(header, json.dumps({"timestamp": rig.iso(seconds)[:19]}).encode())).send(relay)
    assert arrived(upstream, "event")["timestamp"] in (seconds, rig.iso(seconds)[:19])


@pytest.mark.parametrize(("chain", "client"), [("192.0.2.1:17085, 10.0.0.6", "192.0.2.1"),
                                               ("[2001:db8::1]:17085", "2001:db8::1")])
def test_a_forwarded_address_with_a_port(relay, upstream, chain, client):
    Request(body=envelope(event=b'{"user":{"ip_address":"{{auto}}"}}'), headers={"X-Forwarded-For": chain}).send(relay)
    assert arrived(upstream, "event")["user"]["ip_address"] == client


@pytest.mark.parametrize(("content_type", "body"), [
    ("application/json", CSP),
    ("application/csp-report; charset=utf-8", CSP),
    ("application/expect-ct-report+json; charset=utf-8", EXPECT_CT),
], ids=["CSP as JSON", "CSP with a charset", "Expect-CT with a charset"])
def test_security_reports(relay, upstream, content_type, body):
    Request(f"{API}/security/", body, headers={"Content-Type": content_type}).send(relay)
    assert "shop.example" in json.dumps(arrived(upstream, "security", "raw_security", "event"))


def test_otlp_json_with_a_charset(relay, upstream):
    record = {"timeUnixNano": str(time.time_ns()), "traceId": uuid.uuid4().hex, "body": {"stringValue": "odd"}}
    body = json.dumps({"resourceLogs": [{"scopeLogs": [{"logRecords": [record]}]}]}).encode()
    headers = {"Content-Type": "application/json; charset=utf-8"}
    Request(f"{API}/integration/otlp/v1/logs", body, headers=headers).send(relay)
    assert arrived(upstream, "log")["items"][0]["body"] == "odd"


def test_a_lone_surrogate_costs_no_log_of_its_batch(relay, upstream):
    logs = [{"timestamp": time.time(), "trace_id": uuid.uuid4().hex, "level": "info", "body": body}
            for body in ("cut \ud800", "whole")]
    header = {"type": "log", "item_count": 2, "content_type": "application/vnd.sentry.items.log+json"}
    assert relay.send(rig.Envelope({}, [(header, json.dumps({"items": logs}).encode())])) == 200
    assert [log["body"] for log in arrived(upstream, "log")["items"]] == ["cut \ufffd", "whole"]


def test_a_nested_minidump_with_its_event_in_shuffled_chunks(relay, upstream):
    names, dump = 'name="upload_file_minidump"; filename="crash.dmp"', b"MDMP" + bytes(60)
    body = form(('name="sentry__2"', EVENT[9:]), (names, form((names, dump), boundary="inner")),
                ('name="sentry__1"', EVENT[:9]))
    Request(f"{API}/minidump", body, headers={"Content-Type": "multipart/form-data; boundary=outer"}).send(relay)
    assert arrived(upstream, "event")["extra"]["note"] == "odd"
    assert dump in [payload for _, _, sent in upstream.received for _, payload in sent.items]


def test_a_preflight_for_tracing_headers(relay):
    status, headers, _ = relay.request("OPTIONS", f"{API}/envelope/", headers={
        "Origin": "https://shop.example", "Access-Control-Request-Method": "POST",
        "Access-Control-Request-Headers": "sentry-trace,baggage"})
    allowed = {name.strip() for name in headers["Access-Control-Allow-Headers"].split(",")}
    assert (status, headers["Access-Control-Allow-Origin"]) == (200, "*") and {"sentry-trace", "baggage"} <= allowed


@pytest.mark.parametrize("probe", ["HEAD {} HTTP/1.1\r\nHost: baton", "GET {} HTTP/1.0", "GET {} HTTP/1.1"],
                         ids=["HEAD", "HTTP/1.0", "no Host"])
def test_health_probes(relay, probe):
    with socket.create_connection(("127.0.0.1", relay.port), 5) as connection:
        connection.sendall(probe.format("/api/relay/healthcheck/ready/").encode() + b"\r\n\r\n")
        assert connection.recv(1024).split()[1] == b"200"


def test_a_kubernetes_service_link_is_no_port(sentry, launch):
    link = "tcp://127.0.0.1:3000"
    relay = launch(start=False).start(prefix=("env", f"RELAY_PORT={link}", f"BATON_PORT={link}"))
    Request().send(relay)
    assert arrived(sentry, "event")["extra"]["note"] == "odd"


def test_an_upstream_under_a_path(sentry, launch):
    Request().send(launch(upstream=sentry.url + "sentry"))
    assert until(lambda: sentry.received)[0][1] == f"/sentry{API}/envelope/"


def test_an_origin_goes_upstream_unchanged(launch):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.settimeout(10)
        relay = launch(upstream=f"http://127.0.0.1:{listener.getsockname()[1]}/", relay={"mode": "proxy"})
        Request(headers={"Origin": "https://shop.example"}).send(relay)
        with listener.accept()[0] as connection:
            assert b"origin: https://shop.example" in connection.recv(1 << 16).lower().split(b"\r\n")
