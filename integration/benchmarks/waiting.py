"""Measures what it costs to let spans wait for their trace: CPU for each envelope, and memory for a million traces.

    run waiting target/release/baton [--traces 1000000]
"""

from __future__ import annotations

import argparse
import asyncio
import json
import tempfile
import time
import uuid
from pathlib import Path

import bench
import rig

# All but one in a million pass, so both runs deliver the same.
SAMPLING = {"rules": [{"id": 1, "type": "trace", "samplingValue": {"type": "sampleRate", "value": 0.999999}}]}
TRACES_PER_REQUEST = 100


def rules(wait: int | None) -> str:
    keep = {} if wait is None else {"keepTraces": {"wait": wait, "rules": [{"id": "slow", "slowerThanMs": 2000}]}}
    return json.dumps({"sampling": SAMPLING, **keep})


async def cpu_for_each(binary: str, wait: int | None) -> float:
    sink = bench.Sink(rig.CORPUS / "configs")
    server = await asyncio.start_server(sink.serve, "127.0.0.1", 0)
    requests = bench.requests_for(rig.CORPUS / "sdk/python-3-spans")
    with tempfile.TemporaryDirectory() as name:
        (file := Path(name, "rules.yml")).write_text(rules(wait))
        process, port = await bench.start(binary, Path(name, "relay"), server.sockets[0].getsockname()[1], file)
        try:
            await bench.load(port, process.pid, sink, requests, 1)
            return (await bench.load(port, process.pid, sink, requests, 5))["cpu_us"]
        finally:
            process.kill()
            process.wait()
            server.close()


def peak_memory(binary: str, traces: int) -> tuple[float, int]:
    """Returns the peak in MB and the bytes that wait. Every trace is wanted, which is the worst case."""
    envelope = rig.streamed(seconds=3)
    span = json.loads(envelope.items[0][1])["items"][0]
    with tempfile.TemporaryDirectory() as folder:
        relay = rig.Relay(binary, Path(folder), "http://127.0.0.1:9/", relay={"mode": "proxy"},
                          spool={"envelopes": {"max_disk_size": "8GiB"}}, queue={"sync": "off"})
        relay.write("rules/keep.yml", rules(600))
        try:
            process = relay.start().process
            assert process
            for _ in range(traces // TRACES_PER_REQUEST):
                spans = [span | {"trace_id": uuid.uuid4().hex} for _ in range(TRACES_PER_REQUEST)]
                headers = envelope.items[0][0] | {"item_count": TRACES_PER_REQUEST}
                assert relay.send(rig.Envelope({}, [(headers, json.dumps({"version": 2, "items": spans}).encode())])) == 200
            held = sum(path.stat().st_size for path in Path(folder).glob("data/held-*.log"))
            return bench.memory_mb(process.pid, "VmHWM"), held
        finally:
            relay.stop()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("binary", type=Path)
    parser.add_argument("--traces", type=int, default=1_000_000)
    options = parser.parse_args()
    binary = str(options.binary.resolve())

    # The sender must not stall while the first envelopes wait.
    bench.WINDOW = 100_000
    direct, waiting = (asyncio.run(cpu_for_each(binary, wait)) for wait in (None, 1))
    print(f"CPU for an envelope: {direct:.0f} µs at once, {waiting:.0f} µs after a wait: {waiting / direct:.2f} times")
    began = time.monotonic()
    peak, held = peak_memory(binary, options.traces)
    print(f"{options.traces} waiting traces: {held / 1e6:.0f} MB on disk, {peak:.0f} MB of memory at the peak, "
          f"in {time.monotonic() - began:.0f} s")


if __name__ == "__main__":
    main()
