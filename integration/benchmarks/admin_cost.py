"""What the admin listener costs, in instructions per envelope as Valgrind counts them.

    run admin_cost target/release/baton

Each setting is run with few envelopes and with many, so that starting and stopping cancel out.
"""

from __future__ import annotations

import asyncio
import json
import os
import signal
import sys
import tempfile
from pathlib import Path

import bench
import growth
import rig

FEW, MANY = 64, 1088
WORKLOADS = ["python-error", "node-transaction"]


async def instructions(binary: str, requests: list[bytes], has_admin: bool, folder: Path) -> int:
    sink = bench.Sink(rig.CORPUS / "configs")
    server = await asyncio.start_server(sink.serve, "127.0.0.1", 0, limit=1 << 20)
    upstream = f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}/"
    relay, counts = rig.Relay(binary, folder, upstream), folder / "counts"
    admin = {"admin": {"listen": f"127.0.0.1:{rig.free_port()}"}} if has_admin else {}
    relay.write("config.yml", json.dumps({"relay": {"upstream": upstream, "host": "127.0.0.1", "port": relay.port},
                                          "limits": {"max_thread_count": 1}, **admin}))
    valgrind = ("valgrind", "--tool=cachegrind", "--cache-sim=no", f"--cachegrind-out-file={counts}")
    await asyncio.to_thread(relay.start, "ready", valgrind)
    assert relay.process
    try:
        await growth.one_pass(relay.port, relay.process.pid, requests[:1], 1)
        assert await asyncio.to_thread(rig.until, lambda: sink.delivered, 60)
        await growth.one_pass(relay.port, relay.process.pid, requests[1:], 32)
        assert await asyncio.to_thread(rig.until, lambda: sink.delivered >= len(requests), 60)
    finally:
        await asyncio.to_thread(relay.stop, signal.SIGTERM)
        server.close()
    return int(counts.read_text().rpartition("summary:")[2])


async def main(binary: str) -> None:
    for workload in WORKLOADS:
        requests, costs = bench.requests_for(rig.CORPUS / "sdk" / workload) * MANY, []
        for has_admin in False, True:
            with tempfile.TemporaryDirectory() as one, tempfile.TemporaryDirectory() as other:
                few = await instructions(binary, requests[:FEW], has_admin, Path(one))
                many = await instructions(binary, requests[:MANY], has_admin, Path(other))
            costs.append((many - few) / (MANY - FEW))
        print(f"{workload}: {costs[0]:.0f} without, {costs[1]:.0f} with: {costs[1] / costs[0] - 1:+.1%}", flush=True)


if __name__ == "__main__":
    asyncio.run(main(os.path.abspath(sys.argv[1])))
