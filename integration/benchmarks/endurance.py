"""Offers Baton a fixed rate of envelopes, whether or not it keeps up, and checks that every 200 arrives.

    run endurance target/release/baton overload [--seconds 60]    twice the rate that it can take
    run endurance target/release/baton soak [--seconds 900]       mixed traffic at a third of that rate

Baton gets core 0, in managed mode under corpus/configs; this script is client and upstream on core 1.
A request that finds no idle connection opens one, as a new client would.
"""

from __future__ import annotations

import argparse
import asyncio
import itertools
import os
import resource
import tempfile
import time
from collections import Counter
from pathlib import Path

import bench
import growth
import rig

MAX_CONNECTIONS = 15_000
REPORTS = 10
TICK = 0.01


class Clients:
    def __init__(self, port: int) -> None:
        self.port = port
        self.idle: list[tuple[asyncio.StreamReader, asyncio.StreamWriter]] = []
        self.busy: set[asyncio.Task[None]] = set()
        self.answers: Counter[str] = Counter()
        self.longest_wait = 0.0

    def offer(self, request: bytes) -> None:
        if len(self.busy) >= MAX_CONNECTIONS:
            self.answers["not sent"] += 1
            return
        task = asyncio.create_task(self.exchange(request))
        self.busy.add(task)
        task.add_done_callback(self.busy.discard)

    async def exchange(self, request: bytes) -> None:
        began = time.monotonic()
        try:
            reader, writer = self.idle.pop() if self.idle else await asyncio.open_connection("127.0.0.1", self.port)
            writer.write(request)
            head, _ = await bench.read_message(reader)
        except (OSError, asyncio.IncompleteReadError):
            self.answers["no answer"] += 1
            return
        self.answers[head[9:12].decode()] += 1
        self.longest_wait = max(self.longest_wait, time.monotonic() - began)
        self.idle.append((reader, writer))


def heavy_requests() -> list[bytes]:
    """Compressed transactions of 500 spans, which cost Baton enough that one script can offer twice its rate."""
    plain = [request.partition(b"\r\n\r\n") for request in growth.spans(500).requests]
    bodies = [(head.rpartition(b"\r\n")[0], rig.encode(body, "gzip")) for head, _, body in plain]
    return [b"%s\r\ncontent-encoding: gzip\r\ncontent-length: %d\r\n\r\n%s" % (head, len(body), body)
            for head, body in bodies]


def mixed_requests() -> list[bytes]:
    recordings = [bench.requests_for(rig.CORPUS / "sdk" / name) for name in bench.WORKLOADS]
    return [request for one_of_each in zip(*recordings, strict=True) for request in one_of_each]


async def offer(clients: Clients, requests: list[bytes], rate: float, seconds: float, pid: int) -> None:
    began, offered, upcoming = time.monotonic(), 0, itertools.cycle(requests)
    print(f"{'seconds':>8}{'memory MB':>11}{'connections':>13}{'longest wait':>14}  answers so far")
    for report in range(1, REPORTS + 1):
        while (elapsed := time.monotonic() - began) < seconds * report / REPORTS:
            for _ in range(int(elapsed * rate) - offered):
                clients.offer(next(upcoming))
                offered += 1
            await asyncio.sleep(TICK)
        print(f"{elapsed:8.0f}{bench.memory_mb(pid, 'VmRSS'):11.1f}{len(clients.busy) + len(clients.idle):13}"
              f"{clients.longest_wait:14.2f}  {dict(clients.answers)}", flush=True)
        clients.longest_wait = 0
    await asyncio.wait_for(asyncio.gather(*clients.busy), 150)


async def main(options: argparse.Namespace) -> int:
    os.sched_setaffinity(0, {1})
    most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    requests, share, seconds = (heavy_requests(), 2.0, 60) if options.case == "overload" else (mixed_requests(), 1 / 3, 900)
    sink = bench.Sink(rig.CORPUS / "configs")
    server = await asyncio.start_server(sink.serve, "127.0.0.1", 0, backlog=1024, limit=1 << 20)
    with tempfile.TemporaryDirectory() as folder:
        process, port = await bench.start(str(options.binary.resolve()), Path(folder), server.sockets[0].getsockname()[1])
        try:
            capacity = [await bench.load(port, process.pid, sink, requests, seconds) for seconds in (1, 3)][-1]["per_second"]
            print(f"Baton takes {capacity:.0f} envelopes a second; offering {capacity * share:.0f}")
            sink.delivered, clients = 0, Clients(port)
            await offer(clients, requests, capacity * share, options.seconds or seconds, process.pid)
            await asyncio.to_thread(rig.until, lambda: sink.delivered >= clients.answers["200"], 120)
            print(f"answers {dict(clients.answers)}; delivered {sink.delivered}; "
                  f"peak memory {bench.memory_mb(process.pid, 'VmHWM'):.0f} MB")
        finally:
            process.kill()
            process.wait()
    return int(sink.delivered < clients.answers["200"])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("binary", type=Path)
    parser.add_argument("case", choices=["overload", "soak"])
    parser.add_argument("--seconds", type=float)
    raise SystemExit(asyncio.run(main(parser.parse_args())))
