"""How Baton's cost grows with its work: each case at its usual size and at many times that.

    run growth target/release/baton [CASE...]

Baton gets core 0, in managed mode under corpus/configs; this script is client and upstream on core 1.
"""

from __future__ import annotations

import asyncio
import json
import os
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import bench
import rig

SECONDS = 2.0


@dataclass
class Work:
    requests: list[bytes]
    rules: rig.Json = field(default_factory=dict)
    projects: int = 0
    connections: int = 64
    # Whether each request is sent once only, and may come to nothing at the upstream.
    is_one_pass: bool = False


def raw(envelope: rig.Envelope, key: str = rig.KEY) -> bytes:
    body = bytes(envelope)
    head = f"POST /api/42/envelope/?sentry_key={key} HTTP/1.1\r\nhost: x\r\ncontent-length: {len(body)}\r\n\r\n"
    return head.encode() + body


def recorded() -> list[bytes]:
    return bench.requests_for(rig.CORPUS / "sdk/python-error")


def noise(size: int) -> rig.Json:
    return {f"key{n}": os.urandom(45).hex() for n in range(size // 100)}


def key_of(number: int) -> str:
    return f"{number + 1:032x}"


def payload_bytes(size: int) -> Work:
    return Work([raw(rig.error(extra=noise(size))) for _ in range(8)])


def spans(count: int) -> Work:
    def span() -> rig.Json:
        return {"trace_id": "a" * 32, "span_id": os.urandom(8).hex(), "op": "db", "description": os.urandom(30).hex(),
                "data": {"db.system": "postgresql", "rows": 3}, **rig.transaction_times()}

    return Work([raw(rig.transaction(spans=[span() for _ in range(count)])) for _ in range(8)])


def rules(count: int) -> Work:
    def condition(n: int) -> rig.Json:
        kinds: list[rig.Json] = [{"op": "glob", "name": "event.release", "value": [f"app{n}@*"]},
                                 {"op": "eq", "name": "event.tags.tenant", "value": f"tenant-{n}"},
                                 {"op": "glob", "name": "event.exceptions", "value": [f"*failure {n} in*"]}]
        return kinds[n % 3]

    filters = [{"id": f"rule-{n}", "condition": condition(n)} for n in range(count)]
    return Work(recorded(), rules={"filterSettings": {"generic": {"filters": filters}}})


def projects(count: int) -> Work:
    return Work([raw(rig.error(extra=noise(3000)), key_of(n)) for n in range(count)], projects=count)


def connections(count: int) -> Work:
    return Work(recorded(), connections=count)


def bucket_series(count: int) -> Work:
    def lines(first: int) -> bytes:
        return "\n".join(f"spans/hits:1|c|#route:{n % count}" for n in range(first, first + 100)).encode()

    return Work([raw(rig.Envelope.of("statsd", lines(n))) for n in range(0, 200_000, 100)], is_one_pass=True)


def throttle_values(count: int) -> Work:
    def logs(first: int) -> rig.Envelope:
        entries = [{"timestamp": time.time(), "level": "info", "body": str(n)} for n in range(first, first + 500)]
        headers = {"type": "log", "item_count": 500, "content_type": "application/vnd.sentry.items.log+json"}
        return rig.Envelope({}, [(headers, json.dumps({"items": entries}).encode())])

    throttle = {"id": "t", "by": ["log.body"], "limit": 5, "window": 3600, "categories": ["log_item"]}
    requests = [raw(logs(n)) for n in range(0, count, 500)]
    return Work(requests, rules={"throttle": [throttle]}, connections=8, is_one_pass=True)


CASES: dict[Callable[[int], Work], list[int]] = {
    payload_bytes: [20_000, 200_000], spans: [100, 1000], rules: [10, 1000], projects: [1000, 10_000],
    connections: [1000, 10_000], bucket_series: [10_000, 100_000], throttle_values: [100_000, 1_000_000],
}


async def one_pass(port: int, pid: int, requests: list[bytes], clients: int) -> float:
    pending, before = iter(requests), bench.cpu_seconds(pid)

    async def client() -> None:
        reader, writer = await asyncio.open_connection("127.0.0.1", port)
        for request in pending:
            writer.write(request)
            head, body = await bench.read_message(reader)
            assert head[9:12] == b"200", (head, body)
        writer.close()

    await asyncio.gather(*(client() for _ in range(clients)))
    await asyncio.sleep(0.5)
    return (bench.cpu_seconds(pid) - before) / len(requests) * 1e6


async def measure(binary: str, work: Work, folder: Path) -> str:
    sink = bench.Sink(rig.CORPUS / "configs")
    for key in map(key_of, range(work.projects)):
        sink.projects[key] = sink.projects[rig.KEY] | {"publicKeys": [{"publicKey": key}]}
    server = await asyncio.start_server(sink.serve, "127.0.0.1", 0, backlog=1024, limit=1 << 20)
    upstream = f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}/"
    relay = rig.Relay(binary, folder, upstream)
    relay.write("config.yml", json.dumps({"relay": {"upstream": upstream, "host": "127.0.0.1", "port": relay.port},
                                          "limits": {"tcp_listen_backlog": 16384, "max_lag_ms": 0}}))
    relay.write("rules/all.json", json.dumps(work.rules))
    await asyncio.to_thread(relay.start, "ready", ("taskset", "-c", "0"))
    assert relay.process
    pid = relay.process.pid
    try:
        warm_up = work.requests[:max(work.projects, 1)]
        await one_pass(relay.port, pid, warm_up, 64)
        for _ in range(600):
            await asyncio.sleep(0.1 if not work.is_one_pass and sink.delivered < len(warm_up) else 0)
        if work.is_one_pass:
            cpu = await one_pass(relay.port, pid, work.requests, work.connections)
        elif work.connections > bench.CONNECTIONS:
            cpu = await one_pass(relay.port, pid, (work.requests * 500)[:30_000], work.connections)
        else:
            await asyncio.sleep(2 if work.projects else 0)
            cpu = (await bench.load(relay.port, pid, sink, work.requests, SECONDS))["cpu_us"]
        return f"{cpu:14.0f}{bench.memory_mb(pid, 'VmHWM'):9.0f}"
    finally:
        relay.stop()
        server.close()


async def main(binary: str, wanted: list[str]) -> None:
    os.sched_setaffinity(0, {1})
    most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    print(f"{'case':17}{'size':>9}{'CPU us/request':>15}{'peak MB':>9}")
    for case, sizes in CASES.items():
        for size in sizes if not wanted or case.__name__ in wanted else []:
            with tempfile.TemporaryDirectory() as folder:
                print(f"{case.__name__:17}{size:9} {await measure(binary, case(size), Path(folder))}", flush=True)


if __name__ == "__main__":
    asyncio.run(main(os.path.abspath(sys.argv[1]), sys.argv[2:]))
