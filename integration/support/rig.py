"""A black-box rig: a mock Sentry, a relay process, and envelopes. Loopback only."""

from __future__ import annotations

import gzip
import http.client
import json
import os
import re
import signal
import socket
import subprocess
import threading
import time
import uuid
import zlib
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import UTC, datetime
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any

import brotli
import yaml
import zstandard

KEY = "31a5a894b4524f74a9a8d0e27e21ba91"
PROJECT = 42
CORPUS = Path(__file__).resolve().parent / "corpus"
SOURCE = Path(__file__).resolve().parents[2]
Json = dict[str, Any]
_REGISTERED: dict[str, Json] = {}


def decode(body: bytes, encoding: str | None) -> bytes:
    match (encoding or "").lower():
        case "gzip":
            return gzip.decompress(body)
        case "deflate":
            return zlib.decompress(body)
        case "br":
            return brotli.decompress(body)
        case "zstd":
            return zstandard.ZstdDecompressor().stream_reader(body, read_across_frames=True).read()
    return body


def iso(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).isoformat().replace("+00:00", "Z")


def until(condition: Callable[[], Any], seconds: float = 10) -> Any:
    """Polls until `condition` is truthy or time is up; returns its last value."""
    deadline = time.monotonic() + seconds
    while not (value := condition()) and time.monotonic() < deadline:
        time.sleep(0.02)
    return value


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@dataclass
class Envelope:
    headers: Json = field(default_factory=dict)
    items: list[tuple[Json, bytes]] = field(default_factory=list)

    @classmethod
    def parse(cls, data: bytes) -> Envelope:
        line, _, rest = data.partition(b"\n")
        envelope = cls(json.loads(line))
        while rest.strip():
            line, _, rest = rest.partition(b"\n")
            headers = json.loads(line)
            if headers.get("length") is None:
                payload, _, rest = rest.partition(b"\n")
            else:
                payload, rest = rest[: headers["length"]], rest[headers["length"] + 1 :]
            envelope.items.append((headers, payload))
        return envelope

    @classmethod
    def of(cls, kind: str, payload: Json | bytes, **headers: Any) -> Envelope:
        if isinstance(payload, dict):
            if "event_id" in payload:
                headers.setdefault("event_id", payload["event_id"])
            payload = json.dumps(payload).encode()
        return cls(headers, [({"type": kind}, payload)])

    def __bytes__(self) -> bytes:
        lines = [json.dumps(self.headers).encode()]
        for headers, payload in self.items:
            lines += [json.dumps({**headers, "length": len(payload)}).encode(), payload]
        return b"\n".join(lines) + b"\n"


def error(**fields: Any) -> Envelope:
    return Envelope.of("event", {"event_id": uuid.uuid4().hex, "timestamp": time.time(), **fields})


def transaction_times() -> Json:
    return {"start_timestamp": time.time() - 0.25, "timestamp": time.time()}


def transaction(trace_id: str | None = None, **fields: Any) -> Envelope:
    trace_id = trace_id or uuid.uuid4().hex
    payload = {
        "event_id": uuid.uuid4().hex,
        "type": "transaction",
        "transaction": "checkout",
        **transaction_times(),
        "contexts": {"trace": {"trace_id": trace_id, "span_id": "aaaabbbbccccdddd", "op": "task"}},
        "spans": [],
        **fields,
    }
    trace = {"trace_id": trace_id, "public_key": KEY, "sample_rate": "1.0", "sampled": "true"}
    return Envelope.of("transaction", payload, trace=trace)


def typed(attributes: Json) -> Json:
    kinds = {str: "string", bool: "boolean", int: "integer", float: "double", list: "array"}
    return {name: {"type": kinds[type(value)], "value": value} for name, value in attributes.items()}


def streamed(trace_id: str | None = None, name: str = "GET /shop", attributes: Json | None = None, *, count: int = 1,
             is_segment: bool = True, seconds: float = 0.1, rate: float = 1.0, **container: Any) -> Envelope:
    """Spans as today's SDKs stream them. `name` is the segment's, which is the last span if `is_segment`."""
    trace_id, root, now = trace_id or uuid.uuid4().hex, "aaaabbbbccccdddd", time.time()
    base = {"trace_id": trace_id, "status": "ok", "start_timestamp": now - seconds, "end_timestamp": now,
            "attributes": typed({"sentry.segment.id": root, "sentry.segment.name": name, **(attributes or {})})}
    spans = [base | {"span_id": uuid.uuid4().hex[:16], "parent_span_id": root, "name": "SELECT 1", "is_segment": False}
             for _ in range(count - is_segment)]
    spans += [base | {"span_id": root, "name": name, "is_segment": True}] * is_segment
    trace = {"trace_id": trace_id, "public_key": KEY, "sample_rate": str(rate), "sampled": "true", "transaction": name}
    item = {"type": "span", "item_count": count, "content_type": "application/vnd.sentry.items.span.v2+json"}
    return Envelope({"trace": trace}, [(item, json.dumps({"version": 2, **container, "items": spans}).encode())])


def project(**config: Any) -> Json:
    return {
        "projectId": PROJECT,
        "organizationId": 1,
        "slug": "shop",
        "disabled": False,
        "publicKeys": [{"publicKey": KEY, "numericId": 1, "isEnabled": True}],
        "config": {"allowedDomains": ["*"], "trustedRelays": [], **config},
    }


def shift_times(text: bytes, captured_at: float) -> bytes:
    """Moves the timestamps of a recorded body, numeric and RFC 3339, to five minutes ago."""
    delta = int(time.time() - captured_at) - 300

    def number(match: re.Match[bytes]) -> bytes:
        seconds = int(match[0])
        return b"%d" % (seconds + delta) if abs(seconds - captured_at) < 86400 else match[0]

    def date(match: re.Match[bytes]) -> bytes:
        seconds = datetime.fromisoformat(match[0].decode() + "+00:00").timestamp()
        return iso(seconds + delta)[:19].encode() if abs(seconds - captured_at) < 86400 else match[0]

    text = re.sub(rb"(?<=[:\sT])[12]\d{9}(?=[.,}\s]|$)", number, text)
    return re.sub(rb"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d", date, text)


def encode(body: bytes, encoding: str | None) -> bytes:
    codecs: dict[str, Callable[[bytes], bytes]] = {
        "gzip": gzip.compress, "deflate": zlib.compress, "zstd": zstandard.compress,
        "br": lambda data: brotli.compress(data, quality=4)}
    return codecs.get((encoding or "").lower(), bytes)(body)


@dataclass
class Recording:
    """One request of a real SDK, with recent timestamps."""

    method: str
    path: str
    headers: dict[str, str]
    plain: bytes

    @classmethod
    def load(cls, path: Path) -> Recording:
        meta = json.loads(path.with_suffix(".json").read_text())
        headers = {name.lower(): value for name, value in meta["headers"].items()}
        headers.pop("transfer-encoding", None)
        plain = decode(path.with_suffix(".body").read_bytes(), headers.get("content-encoding"))
        return cls(meta["method"], meta["path"], headers, shift_times(plain, meta["captured_at"]))

    @property
    def body(self) -> bytes:
        return encode(self.plain, self.headers.get("content-encoding"))

    def repaired(self) -> Recording:
        """With U+FFFD for each lone surrogate, as Baton reads it. Sentry Relay would drop the event."""
        escape = re.compile(rb"\\\\|\\ud[89ab]..\\ud[c-f]..|(\\ud[89a-f]..)", re.IGNORECASE)
        plain = escape.sub(lambda found: rb"\ufffd" if found[1] else found[0], self.plain)
        return Recording(self.method, self.path, self.headers, plain)


class Sentry:
    """A mock upstream that can be stopped, restarted on its port, and told to fail."""

    def __init__(self) -> None:
        self.port = free_port()
        self.url = f"http://127.0.0.1:{self.port}/"
        self.projects: dict[str, Json] = {KEY: project()}
        self.global_config: Json = {}
        self.status: Callable[[Envelope], int] = lambda _: 200
        self.reply_headers: dict[str, str] = {}
        self.reply_body: bytes | None = None
        self.received: list[tuple[float, str, Envelope]] = []
        self._sockets: set[socket.socket] = set()
        self._server: ThreadingHTTPServer | None = None

    def use_realistic_configs(self) -> None:
        self.projects[KEY] = json.loads((CORPUS / "configs/project.json").read_text())
        self.global_config = json.loads((CORPUS / "configs/global.json").read_text())

    def start(self) -> Sentry:
        sentry = self

        class Handler(BaseHTTPRequestHandler):
            protocol_version = "HTTP/1.1"
            disable_nagle_algorithm = True

            def log_message(self, *_: Any) -> None:
                pass

            def setup(self) -> None:
                super().setup()
                sentry._sockets.add(self.connection)  # A spare connection must end in an outage too.

            def serve(self) -> None:
                length = int(self.headers.get("Content-Length") or 0)
                body = self.rfile.read(length)
                if len(body) < length:
                    return
                status, reply = sentry._answer(self.path, decode(body, self.headers["Content-Encoding"]))
                data, extra = json.dumps(reply).encode(), {}
                if "/relays/" not in self.path:
                    data, extra = data if sentry.reply_body is None else sentry.reply_body, sentry.reply_headers
                self.send_response(status)
                for name, value in {"Content-Type": "application/json", **extra}.items():
                    self.send_header(name, value)
                self.send_header("Content-Length", str(len(data)))
                self.end_headers()
                self.wfile.write(data)

            do_GET = do_POST = serve

        class Server(ThreadingHTTPServer):
            request_queue_size = 1024

            def handle_error(self, *_: Any) -> None:
                pass  # Tests cut connections on purpose.

        self._server = Server(("127.0.0.1", self.port), Handler)
        threading.Thread(target=self._server.serve_forever, args=(0.05,), daemon=True).start()
        return self

    def stop(self) -> None:
        if self._server:
            self._server.shutdown()
            self._server.server_close()
            self._server = None
        while self._sockets:
            try:
                self._sockets.pop().shutdown(socket.SHUT_RDWR)
            except OSError:
                pass

    def _answer(self, path: str, body: bytes) -> tuple[int, Json]:
        if "/relays/" in path:
            return 200, control_reply(path, body, self.projects, self.global_config)
        envelope = Envelope.parse(body)
        if (status := self.status(envelope)) == 200:
            self.received.append((time.time(), path, envelope))
        return status, {"id": envelope.headers.get("event_id")}

    def items(self, *kinds: str) -> list[Any]:
        """The JSON payloads of the accepted items of these types."""
        return [json.loads(payload) for _, _, envelope in list(self.received)
                for headers, payload in envelope.items if headers["type"] in kinds]

    def entries(self, kind: str) -> list[Json]:
        """The spans, logs or trace metrics inside the accepted containers."""
        return [entry for container in self.items(kind) for entry in container.get("items", [])]

    def event_ids(self) -> set[str]:
        return {event["event_id"].replace("-", "") for event in self.items("event", "transaction")}

    def reported(self, kind: str) -> dict[tuple[str, str], int]:
        """Sums one list of the client reports, such as `filtered_events`, by reason and category."""
        totals: dict[tuple[str, str], int] = {}
        for report in self.items("client_report"):
            for row in report.get(kind, []):
                key = (row["reason"], row["category"])
                totals[key] = totals.get(key, 0) + row["quantity"]
        return totals


def control_reply(path: str, body: bytes, projects: dict[str, Json], global_config: Json) -> Json:
    """Sentry's answer on the /api/0/relays/ routes. Signatures are not checked."""
    request = json.loads(body or b"{}")
    if "/register/" in path:
        if "public_key" in request:
            _REGISTERED[request["relay_id"]] = {"publicKey": request["public_key"], "internal": False}
        return {"relay_id": request["relay_id"], "token": "token"}
    if "/publickeys/" in path:
        return {"relays": {relay_id: _REGISTERED.get(relay_id) for relay_id in request["relay_ids"]}}
    if "/projectconfigs/" in path:
        reply: Json = {"configs": {key: projects.get(key) for key in request.get("publicKeys", [])},
                       "pending": []}
        if request.get("global"):
            reply |= {"global": global_config, "global_status": "ready"}
        return reply
    return {"is_healthy": True}


class Relay:
    """One process of a binary with Sentry Relay's command line, on a config folder of its own."""

    def __init__(self, binary: str, folder: Path, upstream: str, **sections: Any) -> None:
        self.binary, self.folder, self.port = binary, folder, free_port()
        self.url = f"http://127.0.0.1:{self.port}/"
        self.process: subprocess.Popen[bytes] | None = None
        config: Json = {
            "relay": {"mode": "managed", "upstream": upstream, "host": "127.0.0.1", "port": self.port},
            "logging": {"level": "warn"},
            "http": {"max_retry_interval": 1},
            "cache": {"batch_interval": 0, "global_config_fetch_interval": 1},
            "aggregator": {"bucket_interval": 1, "initial_delay": 0},
            "outcomes": {"batch_interval": 1, "aggregator": {"bucket_interval": 1, "flush_interval": 1}},
            "limits": {"shutdown_timeout": 2},
        }
        for name, section in sections.items():
            config[name] = {**config.get(name, {}), **section} if isinstance(section, dict) else section
        self.write("config.yml", yaml.safe_dump(config))
        self.cli("credentials", "generate").check_returncode()
        self.public_key = json.loads((folder / "credentials.json").read_text())["public_key"]

    def write(self, name: str, text: str) -> None:
        path = self.folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = self.folder / ".draft"
        draft.write_text(text)
        draft.replace(path)

    def cli(self, *arguments: str) -> subprocess.CompletedProcess[str]:
        return subprocess.run([self.binary, "-c", str(self.folder), *arguments], stdin=subprocess.DEVNULL,
                              capture_output=True, text=True, timeout=30, check=False, env=_environment())

    def start(self, wait_for: str = "ready", prefix: tuple[str, ...] = ()) -> Relay:
        with open(self.folder / "log", "ab") as log:
            self.process = subprocess.Popen([*prefix, self.binary, "-c", str(self.folder), "run"],
                                            stdout=log, stderr=log, env=_environment())

        def healthy() -> bool:
            try:
                return self.request("GET", f"/api/relay/healthcheck/{wait_for}/")[0] == 200
            except OSError:
                return False

        assert until(healthy, 15), f"not {wait_for}:\n{self.log()}"
        return self

    def stop(self, how: signal.Signals = signal.SIGKILL) -> int | None:
        if not self.process:
            return None
        self.process.send_signal(how)
        return self.process.wait(20)

    def log(self) -> str:
        return (self.folder / "log").read_text(errors="replace")

    def request(self, method: str, path: str, body: bytes | None = None,
                headers: dict[str, str] | None = None) -> tuple[int, http.client.HTTPMessage, bytes]:
        connection = http.client.HTTPConnection("127.0.0.1", self.port, timeout=15)
        try:
            connection.request(method, path, body, headers or {})
            response = connection.getresponse()
            return response.status, response.headers, response.read()
        finally:
            connection.close()

    def send(self, envelope: Envelope, **headers: str) -> int:
        headers = {"X-Sentry-Auth": f"Sentry sentry_version=7, sentry_key={KEY}",
                   "Content-Type": "application/x-sentry-envelope",
                   **{name.replace("_", "-"): value for name, value in headers.items()}}
        return self.request("POST", f"/api/{PROJECT}/envelope/", bytes(envelope), headers)[0]


def replay(recording: Recording, relay: Relay, sentry: Sentry, count: int | None = None) -> tuple[int, list[tuple[str, bytes]]]:
    """Sends a recording; returns its status and the items, reports aside, that reach `sentry`.

    It waits for `count` items if that is known, and otherwise until no more come.
    """

    def payloads() -> list[tuple[str, bytes]]:
        return [(headers["type"], payload) for _, _, envelope in list(sentry.received)
                for headers, payload in envelope.items if headers["type"] not in ("client_report", "metric_buckets")]

    sentry.received.clear()
    relay.send(error(message="loads the project config"))
    assert until(payloads), relay.log()
    sentry.received.clear()
    status, _, _ = relay.request(recording.method, recording.path, recording.body, recording.headers)
    if count is None:
        until(payloads, 6)
        until(lambda: not sentry.received or time.time() - sentry.received[-1][0] > 1)
    else:
        until(lambda: len(payloads()) >= count, 20)
    return status, payloads()


def _environment() -> dict[str, str]:
    return {name: value for name, value in os.environ.items()
            if not name.lower().endswith("_proxy") and name != "BATON_KAFKA"}
