"""Delivery, in the cases that people have reported."""

import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
import rig
from rig import KEY, error, until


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


@pytest.mark.parametrize("mode", ["proxy", "managed"])
def test_an_upstream_that_redirects(sentry, launch, server, mode):
    """An ingress answers 308 and names the right address; the data gets there."""
    front = server(lambda request, _: (308, {"Location": sentry.url + request.path[1:]}, b""))
    relay = launch(start=False, upstream=front, relay={"mode": mode}).start("live")
    assert relay.send(error(message="boom")) == 200
    assert until(lambda: sentry.items("event"), 6), relay.log()


def test_check_ins_keep_their_order_over_an_outage(sentry, launch):
    """Sentry pairs check-ins without an id by their order, so `ok` never overtakes its `in_progress`."""
    relay = launch(relay={"mode": "proxy"})
    sentry.status = lambda _: 503
    for job in range(10):
        for status in ("in_progress", "ok"):
            assert relay.request("GET", f"/api/42/cron/job-{job}/{KEY}/?status={status}")[0] == 202
    time.sleep(2)
    sentry.status = lambda _: 200
    assert until(lambda: len(sentry.items("check_in")) >= 20, 20)
    order = {}
    for check_in in sentry.items("check_in"):
        order.setdefault(check_in["monitor_slug"], []).append(check_in["status"])
    assert [job for job, seen in order.items() if seen != ["in_progress", "ok"]] == []
