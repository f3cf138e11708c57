"""The time to a 200 for each setting of `queue.sync`, as a client on loopback sees it.

    run latency target/release/baton [--seconds 3] [--connections 1 32]

Each connection sends a recorded Python error, waits for the answer, and sends the next. Baton gets
core 0, in managed mode under corpus/configs; this script, on core 1, is both client and upstream.
The queue is in TMPDIR, which should be on the disk in question.
"""

from __future__ import annotations

import argparse
import asyncio
import os
import statistics
import tempfile
import time
from pathlib import Path

import bench
import rig


async def times_to_200(port: int, requests: list[bytes], connections: int, seconds: float) -> list[float]:
    times: list[float] = []
    deadline = time.perf_counter() + seconds

    async def client() -> None:
        reader, writer = await asyncio.open_connection("127.0.0.1", port)
        while (began := time.perf_counter()) < deadline:
            writer.write(requests[len(times) % len(requests)])
            head, body = await bench.read_message(reader)
            times.append(time.perf_counter() - began)
            assert head[9:12] == b"200", (head, body)
        writer.close()

    await asyncio.gather(*(client() for _ in range(connections)))
    return times


async def main(options: argparse.Namespace) -> None:
    os.sched_setaffinity(0, {1})
    requests = bench.requests_for(rig.CORPUS / "sdk/python-error")
    server = await asyncio.start_server(bench.Sink(rig.CORPUS / "configs").serve, "127.0.0.1", 0, backlog=1024)
    upstream = f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}/"
    print(f"{'queue.sync':12}{'connections':>12}{'median ms':>11}{'p99 ms':>9}{'requests/s':>12}")
    for sync in "always", "interval", "off":
        with tempfile.TemporaryDirectory() as folder:
            relay = rig.Relay(str(options.binary.resolve()), Path(folder), upstream, queue={"sync": sync})
            try:
                await asyncio.to_thread(relay.start, "ready", ("taskset", "-c", "0"))
                await times_to_200(relay.port, requests, 1, 0.5)
                for connections in options.connections:
                    times = await times_to_200(relay.port, requests, connections, options.seconds)
                    median, p99 = statistics.median(times), statistics.quantiles(times, n=100)[98]
                    print(f"{sync:12}{connections:12}{median * 1e3:11.2f}{p99 * 1e3:9.2f}"
                          f"{len(times) / options.seconds:12.0f}", flush=True)
            finally:
                relay.stop()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("binary", type=Path)
    parser.add_argument("--seconds", type=float, default=3)
    parser.add_argument("--connections", type=int, nargs="+", default=[1, 32])
    asyncio.run(main(parser.parse_args()))
