"""Compares how many envelopes Baton takes on one core and on two.

    run cores target/release/baton [--seconds 2] [--rounds 7]

Two processes of one core each share no lock, so they show the most that this machine allows. That is less than twice
if the cores are threads of one, or if this script, which is client and upstream, has no core of its own.
"""

from __future__ import annotations

import argparse
import asyncio
import contextlib
import os
import statistics
import tempfile
from dataclasses import dataclass
from pathlib import Path

import bench
import endurance
import rig

# The cores of each process.
SETUPS = {"one core": ["0"], "two cores": ["0,1"], "two processes": ["0", "1"]}


@dataclass
class Node:
    relay: rig.Relay
    sink: bench.Sink

    async def rate(self, requests: list[bytes], seconds: float) -> float:
        assert self.relay.process
        return (await bench.load(self.relay.port, self.relay.process.pid, self.sink, requests, seconds))["per_second"]


async def start(binary: Path, cores: str, cleanup: contextlib.ExitStack) -> Node:
    sink = bench.Sink(rig.CORPUS / "configs")
    server = await asyncio.start_server(sink.serve, "127.0.0.1", 0, backlog=1024, limit=1 << 20)
    folder = Path(cleanup.enter_context(tempfile.TemporaryDirectory()))
    relay = rig.Relay(str(binary.resolve()), folder, f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}/")
    cleanup.callback(relay.stop)
    await asyncio.to_thread(relay.start, "ready", ("taskset", "-c", cores))
    return Node(relay, sink)


async def total_rate(nodes: list[Node], requests: list[bytes], seconds: float) -> float:
    return sum(await asyncio.gather(*(node.rate(requests, seconds) for node in nodes)))


async def main(options: argparse.Namespace) -> None:
    if spare_cores := os.sched_getaffinity(0) - {0, 1}:
        os.sched_setaffinity(0, spare_cores)
    workloads = {name: bench.requests_for(rig.CORPUS / "sdk" / name) for name in ("python-error", "python-3-spans")}
    workloads["500-span transaction"] = endurance.heavy_requests()
    with contextlib.ExitStack() as cleanup:
        setups = [[await start(options.binary, cores, cleanup) for cores in setup] for setup in SETUPS.values()]
        print(f"{'workload':22}{'setup':15}{'envelopes/s':>12}{'ratio':>7}")
        for workload, requests in workloads.items():
            _, *rounds = [[await total_rate(nodes, requests, seconds) for nodes in setups]
                          for seconds in [0.5] + [options.seconds] * options.rounds]
            for position, name in enumerate(SETUPS):
                rate = statistics.median(rates[position] for rates in rounds)
                ratio = statistics.median(rates[position] / rates[0] for rates in rounds)
                print(f"{workload:22}{name:15}{rate:12.0f}{ratio:7.2f}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("binary", type=Path)
    parser.add_argument("--seconds", type=float, default=2)
    parser.add_argument("--rounds", type=int, default=7)
    asyncio.run(main(parser.parse_args()))
