"""Side-by-side cost of relays on recorded SDK traffic, in one run.

    run bench baton=target/release/baton relay=PATH_TO_SENTRY_RELAY [--floor] [--seconds 3] [--rounds 3]

Each binary gets core 0 and its default settings, in managed mode under corpus/configs (filters,
sampling rules and default scrubbing). This script, on core 1, is both client and upstream. It keeps
at most WINDOW envelopes undelivered, and counts an envelope only once the upstream has it.
`--floor` adds nginx forwarding the same requests unread: the cost of two HTTP hops alone.
"""

from __future__ import annotations

import argparse
import asyncio
import json
import os
import re
import statistics
import subprocess
import tempfile
import time
import uuid
from pathlib import Path

import rig

WORKLOADS = ["python-error", "node-error", "python-transaction", "node-transaction", "python-logs",
             "python-3-spans", "node-spans", "browser-spans"]
CONNECTIONS, WINDOW, VARIANTS = 64, 256, 64
CONTENT_LENGTH = re.compile(rb"\r\ncontent-length: *(\d+)", re.IGNORECASE)
ENCODING = re.compile(rb"\r\ncontent-encoding: *(\w+)", re.IGNORECASE)
NGINX = """daemon off; master_process off; pid {folder}/pid; error_log {folder}/log; events {{}}
http {{ access_log off; client_body_buffer_size 1m; keepalive_requests 1000000;
  upstream sink {{ server 127.0.0.1:{sink}; keepalive 128; }}
  server {{ listen 127.0.0.1:{port};
    location / {{ proxy_pass http://sink; proxy_http_version 1.1; proxy_set_header Connection ""; }} }} }}"""


async def read_message(reader: asyncio.StreamReader) -> tuple[bytes, bytes]:
    head = await reader.readuntil(b"\r\n\r\n")
    length = CONTENT_LENGTH.search(head)
    return head, await reader.readexactly(int(length[1])) if length else b""


class Sink:
    def __init__(self, configs: Path) -> None:
        self.projects = {rig.KEY: json.loads((configs / "project.json").read_text())}
        self.global_config = json.loads((configs / "global.json").read_text())
        self.delivered = self.wire_bytes = 0
        self.last = b""
        self.progress = asyncio.Event()

    async def serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        try:
            while True:
                head, body = await read_message(reader)
                path, reply = head.split(b" ", 2)[1].decode(), b"{}"
                encoding = (ENCODING.search(head) or [b"", b""])[1].decode()
                if "/relays/" in path:
                    answer = rig.control_reply(path, rig.decode(body, encoding), self.projects, self.global_config)
                    reply = json.dumps(answer).encode()
                elif len(body) > 900:  # Smaller ones are the relay's own reports.
                    self.delivered += 1
                    self.wire_bytes += len(body)
                    if self.delivered % 100 == 1:
                        self.last = rig.decode(body, encoding)
                    self.progress.set()
                writer.write(b"HTTP/1.1 200 OK\r\ncontent-type: application/json\r\n"
                             b"content-length: %d\r\n\r\n%s" % (len(reply), reply))
        except (asyncio.IncompleteReadError, ConnectionError, asyncio.CancelledError):
            writer.close()


def requests_for(path: Path) -> list[bytes]:
    """The recording as raw requests, each with an event id and a trace id of its own."""
    recording = rig.Recording.load(path)
    ids = set(re.findall(rb'"(?:event|trace)_id": ?"([0-9a-f]{32})"', recording.plain))
    requests = []
    for _ in range(VARIANTS):
        plain = recording.plain
        for old in ids:
            plain = plain.replace(old, uuid.uuid4().hex.encode())
        body = rig.encode(plain, recording.headers.get("content-encoding"))
        headers = {**recording.headers, "host": "127.0.0.1", "content-length": len(body)}
        head = f"POST {recording.path} HTTP/1.1\r\n" + "".join(f"{k}: {v}\r\n" for k, v in headers.items())
        requests.append(head.encode() + b"\r\n" + body)
    return requests


def cpu_seconds(pid: int) -> float:
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def memory_mb(pid: int, figure: str) -> float:
    return int(re.findall(figure + r":\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[0]) / 1024


async def load(port: int, pid: int, sink: Sink, requests: list[bytes], seconds: float) -> dict[str, float]:
    sink.delivered = sink.wire_bytes = sent = 0
    cpu, start = cpu_seconds(pid), time.monotonic()

    async def client() -> None:
        nonlocal sent
        reader, writer = await asyncio.open_connection("127.0.0.1", port)
        while time.monotonic() - start < seconds:
            if sent - sink.delivered >= WINDOW:
                await asyncio.sleep(0.005)
                continue
            sent += 1
            writer.write(requests[sent % len(requests)])
            head, body = await read_message(reader)
            assert head[9:12] == b"200", (head, body)
        writer.close()

    await asyncio.wait_for(asyncio.gather(*(client() for _ in range(CONNECTIONS))), seconds + 30)
    while sink.delivered < sent:
        sink.progress.clear()
        try:
            await asyncio.wait_for(sink.progress.wait(), 10)
        except TimeoutError:
            raise SystemExit(f"only {sink.delivered} of {sent} envelopes reached the upstream") from None
    return {"cpu_us": (cpu_seconds(pid) - cpu) / sent * 1e6, "per_second": sent / (time.monotonic() - start),
            "wire_bytes": sink.wire_bytes / sent}


async def start(binary: str | None, folder: Path, sink_port: int,
                rules: Path | None = None) -> tuple[subprocess.Popen[bytes], int]:
    pin = ("taskset", "-c", "0")
    if binary is None:
        port = rig.free_port()
        (folder / "nginx.conf").write_text(NGINX.format(folder=folder, sink=sink_port, port=port))
        process = subprocess.Popen([*pin, "nginx", "-c", str(folder / "nginx.conf")])  # noqa: ASYNC220
        await asyncio.sleep(0.5)
        return process, port
    relay = rig.Relay(binary, folder, f"http://127.0.0.1:{sink_port}/")
    relay.write("config.yml", json.dumps({"logging": {"level": "warn"}, "relay": {
        "mode": "managed", "upstream": f"http://127.0.0.1:{sink_port}/", "host": "127.0.0.1", "port": relay.port}}))
    if rules:
        relay.write("rules/bench.yml", rules.read_text())
    await asyncio.to_thread(relay.start, "ready", pin)
    assert relay.process
    return relay.process, relay.port


async def main(options: argparse.Namespace) -> None:
    os.sched_setaffinity(0, {1})
    contenders: dict[str, str | None] = dict(entry.split("=", 1) for entry in options.binaries)
    if options.floor:
        contenders["nginx"] = None
    sink = Sink(rig.CORPUS / "configs")
    server = await asyncio.start_server(sink.serve, "127.0.0.1", 0, backlog=1024, limit=1 << 20)
    running = {}
    results: dict[str, rig.Json] = {}
    with tempfile.TemporaryDirectory() as scratch:
        try:
            for name, binary in contenders.items():
                (folder := Path(scratch, name)).mkdir()
                running[name] = await start(binary, folder, server.sockets[0].getsockname()[1],
                                            options.rules if name == list(contenders)[-1] else None)
                results[name] = {"idle_mb": memory_mb(running[name][0].pid, "VmRSS")}
            print(f"{'workload':22}{'binary':8}{'CPU us/envelope':>16}{'envelopes/s':>13}{'bytes out':>11}  CPU ratio")
            for workload in options.workloads:
                requests = requests_for(options.corpus / workload)
                rounds: dict[str, list[dict[str, float]]] = {name: [] for name in running}
                for seconds in [0.5] + [options.seconds] * options.rounds:
                    for name, (process, port) in running.items():
                        rounds[name].append(await load(port, process.pid, sink, requests, seconds))
                        assert name == "nginx" or "error" not in workload or b"[Filtered]" in sink.last, \
                            f"{name} did not scrub {workload}"
                for name, runs in rounds.items():
                    row = {key: statistics.median(run[key] for run in runs[1:]) for key in runs[0]}
                    results[name][workload] = row
                    ratio = row["cpu_us"] / results[next(iter(running))][workload]["cpu_us"]
                    print(f"{workload:22}{name:8}{row['cpu_us']:16.0f}{row['per_second']:13.0f}"
                          f"{row['wire_bytes']:11.0f}  {ratio:.2f}", flush=True)
            first = results[next(iter(running))]
            for name, (process, _) in running.items():
                result = results[name]
                result["peak_mb"] = memory_mb(process.pid, "VmHWM")
                result["cpu_ratio"] = statistics.geometric_mean(
                    result[w]["cpu_us"] / first[w]["cpu_us"] for w in options.workloads)
                print(f"{name}: CPU ratio {result['cpu_ratio']:.2f} (geometric mean), "
                      f"memory {result['idle_mb']:.0f} MB idle, {result['peak_mb']:.0f} MB peak")
        finally:
            for process, _ in running.values():
                process.kill()
                process.wait()
    if options.json:
        options.json.write_text(json.dumps(results))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("binaries", nargs="+", metavar="NAME=PATH", help="ratios are against the first")
    parser.add_argument("--rules", type=Path, help="a rule file for the last binary, which must drop nothing")
    parser.add_argument("--floor", action="store_true")
    parser.add_argument("--seconds", type=float, default=3)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--corpus", type=Path, default=rig.CORPUS / "sdk")
    parser.add_argument("--workloads", nargs="+", default=WORKLOADS)
    parser.add_argument("--json", type=Path)
    asyncio.run(main(parser.parse_args()))
