"""Inputs and set-ups that people have reported."""

import gzip
import json
import re
import struct
import threading
import time
import uuid
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
import rig
from rig import KEY, error, project, until

AUTH = f"?sentry_key={KEY}"
DEFAULTS = {"scrubData": True, "scrubDefaults": True}
WEBKIT = "Mozilla/5.0 ({}) AppleWebKit/537.36 (KHTML, like Gecko) {}".format


def arrives(relay, sentry, envelope, **headers):
    """Whether the event reaches the upstream, judged once a plain one that was sent after it has."""
    relay.send(envelope, **headers)
    relay.send(marker := error(message="marker"))
    assert until(lambda: marker.headers["event_id"] in sentry.event_ids()), relay.log()
    return bool(until(lambda: envelope.headers["event_id"] in sentry.event_ids(), 0.5))


def delivered(relay, sentry, envelope, **headers):
    assert relay.send(envelope, **headers) == 200
    return until(lambda: sentry.items("event"), 5)[0]


def from_browser(agent):
    return error(message="boom", platform="javascript", request={"headers": {"User-Agent": agent}})


@pytest.fixture
def server():
    """Starts a server whose `answer(request, body)` gives status, headers and body."""
    made = []

    def make(answer):
        class Handler(BaseHTTPRequestHandler):
            protocol_version = "HTTP/1.1"

            def log_message(self, *_):
                pass

            def do_POST(self):
                body = self.rfile.read(int(self.headers.get("Content-Length") or 0))
                status, headers, reply = answer(self, rig.decode(body, self.headers["Content-Encoding"]))
                self.send_response(status)
                for name, value in {**headers, "Content-Length": len(reply)}.items():
                    self.send_header(name, value)
                self.end_headers()
                self.wfile.write(reply)

            do_GET = do_POST

        made.append(ThreadingHTTPServer(("127.0.0.1", 0), Handler))
        threading.Thread(target=made[-1].serve_forever, args=(0.05,), daemon=True).start()
        return f"http://127.0.0.1:{made[-1].server_port}/"

    yield make
    for running in made:
        running.shutdown()
        running.server_close()


def field(number, data):
    data, size = data.encode() if isinstance(data, str) else data, b""
    rest = len(data)
    while rest > 127:
        size, rest = size + bytes([rest & 127 | 128]), rest >> 7
    return bytes([number << 3 | 2]) + size + bytes([rest]) + data


def nanos(number, seconds):
    return bytes([number << 3 | 1]) + struct.pack("<Q", int(seconds * 1e9))


def attributes(number, pairs):
    return b"".join(field(number, field(1, key) + field(2, field(1, value))) for key, value in pairs.items())


def record(body, **pairs):
    return nanos(1, time.time()) + field(5, field(1, body)) + attributes(6, pairs)


def batch(records, resource=None):
    scope = b"".join(field(2, entry) for entry in records)
    return field(1, field(1, attributes(1, resource or {})) + field(2, scope))


def export(relay, body, content_type="application/x-protobuf"):
    headers = {"Content-Type": content_type, "Content-Encoding": "gzip", "x-sentry-auth": f"sentry sentry_key={KEY}"}
    status, _, reply = relay.request("POST", "/api/42/integration/otlp/v1/logs", gzip.compress(body), headers)
    return status, reply


@pytest.fixture
def with_logs(sentry):
    sentry.projects[KEY] = project(features=["organizations:ourlogs-ingestion", "organizations:relay-otel-logs-endpoint"])


def test_a_collectors_default_batch_from_kubernetes(sentry, launch, with_logs):
    """8,192 short logs of one pod, under 2 MB as sent, all arrive in containers that the next hop takes."""
    pod = "checkout-7c9f6d8b54-x2x7q"
    resource = {
        "service.name": "checkout", "service.namespace": "shop", "service.version": "2.14.0",
        "service.instance.id": f"shop.{pod}.app", "deployment.environment.name": "production",
        "k8s.cluster.name": "prod-eu", "k8s.namespace.name": "shop", "k8s.deployment.name": "checkout",
        "k8s.pod.name": pod, "k8s.pod.uid": str(uuid.uuid4()), "k8s.pod.start_time": "2026-12-01T08:00:00Z",
        "k8s.node.name": "worker-17.prod-eu.example", "k8s.container.name": "app", "k8s.container.restart_count": "0",
        "container.image.name": "registry.example/shop/checkout", "container.image.tag": "2.14.0",
    }
    stream = {"log.iostream": "stdout", "log.file.path": f"/var/log/pods/shop_{pod}_{uuid.uuid4()}/app/0.log"}
    body = batch([record(f"GET /basket/{n} answered 200 in 12 ms", **stream) for n in range(8192)], resource)
    assert len(body) < 2_000_000
    status, reply = export(launch(), body)
    assert status == 200, reply

    def containers():
        return [item for _, _, envelope in list(sentry.received) for item in envelope.items if item[0]["type"] == "log"]

    assert until(lambda: sum(headers["item_count"] for headers, _ in containers()) == 8192, 30)
    assert max(len(payload) for _, payload in containers()) <= 12 << 20


def test_project_files_beside_proxy_mode(sentry, launch):
    """Up to 2025 proxy mode scrubbed by `projects/`. Such a folder still scrubs, or the log says that it does not."""
    config = project(piiConfig={"applications": {"$string": ["@email:replace"]}})
    relay = launch(relay={"mode": "proxy"}, logging={"level": "info"}, files={"projects/42.json": json.dumps(config)})
    event = delivered(relay, sentry, error(message="boom", extra={"to": "kim@example.com"}))
    assert "kim@example.com" not in json.dumps(event) or re.search("projects[/`]", relay.log())


CSP = {"document-uri": "https://shop.example/basket", "blocked-uri": "https://ads.example/a.js", "referrer": "",
       "violated-directive": "script-src 'self'", "original-policy": "script-src 'self'"}


def test_a_csp_report_keeps_its_release_and_environment(launch, server):
    """In proxy mode, what the `report-uri` says of release and environment reaches the upstream in some form."""
    seen = []
    upstream = server(lambda request, body: seen.append(request.path + body.decode()) or (200, {}, b"{}"))
    path = f"/api/42/security/{AUTH}&sentry_release=shop-7&sentry_environment=staging"
    relay, body = launch(upstream=upstream, relay={"mode": "proxy"}), json.dumps({"csp-report": CSP}).encode()
    assert relay.request("POST", path, body, {"Content-Type": "application/csp-report"})[0] == 200
    assert until(lambda: seen, 4) and "shop-7" in seen[0] and "staging" in seen[0], seen


@pytest.mark.parametrize("agent, is_kept", [
    ("Mozilla/5.0 (Windows NT 10.0; Trident/7.0; rv:11.0) like Gecko", False),
    (WEBKIT("Windows NT 10.0; Win64; x64", "Chrome/64.0.3282.140 Safari/537.36 Edge/18.17763"), False),
    ("Mozilla/4.0 (compatible; MSIE 7.0; Windows NT 10.0; Trident/7.0; Microsoft Outlook 16.0.5000; ms-office)", True),
    (WEBKIT("X11; Linux x86_64; Catchpoint", "Chrome/108.0.0.0 Safari/537.36"), True),
], ids=["IE 11", "Edge 18", "Outlook", "a synthetic monitor"])
def test_the_legacy_browser_filter_drops_no_more_than_sentry(sentry, launch, agent, is_kept):
    """A program that names itself inside the brackets of its user agent is not the browser that it embeds."""
    sentry.projects[KEY] = project(filterSettings={"legacyBrowsers": {"isEnabled": True, "options": ["ie", "edge", "chrome"]}})
    assert arrives(launch(), sentry, from_browser(agent)) == is_kept


SETUPS = {
    "no rules": ("proxy", {}),
    "scrubbing": ("proxy", {"rules/privacy.json": json.dumps({"datascrubbingSettings": DEFAULTS})}),
    "static": ("static", {"projects/42.json": json.dumps({"publicKeys": [{"publicKey": KEY}], "config": {}})}),
}


@pytest.mark.parametrize("setup", SETUPS)
@pytest.mark.parametrize("sent", [
    {"server_name": "web-1"},
    {"release": "feature/basket@1a2b", "environment": "review/basket"},
    {"tags": {"ratio": 0.75, "roles": ["buyer", "seller"]}},
    {"platform": "javascript", "user": {"id": "7"}},
], ids=["server name", "slashes", "tags", "no address"])
def test_what_another_backend_stores_is_not_changed(sentry, launch, setup, sent):
    """Before Bugsink or GlitchTip, a field that no rule is about arrives as it was sent, and no address is added."""
    mode, files = SETUPS[setup]
    event = delivered(launch(relay={"mode": mode}, files=files), sentry, error(message="boom", **sent), X_Forwarded_For="203.0.113.7")
    assert {key: event.get(key) for key in sent} == sent
