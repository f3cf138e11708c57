"""Builds a backlog in an outage, kills and restarts Baton, and lets the backlog drain.

    run backlog target/release/baton [--megabytes 1000] [--envelope-bytes 16000]

Each envelope is an error with an attachment that does not compress. Fails if one does not arrive,
if Baton's peak resident memory reaches 60 MB, or if it is not ready within a second of the restart.
"""

from __future__ import annotations

import argparse
import asyncio
import os
import tempfile
import time
from pathlib import Path

import bench
import rig

CONNECTIONS = 32
MAX_MEGABYTES, MAX_SECONDS_TO_READY = 60, 1


def request_of(size: int) -> bytes:
    envelope = rig.error(message="boom")
    envelope.items.append(({"type": "attachment", "filename": "noise.bin"}, os.urandom(size)))
    body = bytes(envelope)
    return (f"POST /api/{rig.PROJECT}/envelope/?sentry_key={rig.KEY} HTTP/1.1\r\n"
            f"Host: 127.0.0.1\r\nContent-Length: {len(body)}\r\n\r\n").encode() + body


async def send(port: int, request: bytes, count: int) -> None:
    turns = iter(range(count))

    async def client() -> None:
        reader, writer = await asyncio.open_connection("127.0.0.1", port)
        for _ in turns:
            writer.write(request)
            head, body = await bench.read_message(reader)
            assert head[9:12] == b"200", (head, body)
        writer.close()

    await asyncio.gather(*(client() for _ in range(CONNECTIONS)))


async def drain(sink: bench.Sink, count: int) -> None:
    while sink.delivered < count:
        sink.progress.clear()
        try:
            await asyncio.wait_for(sink.progress.wait(), 30)
        except TimeoutError:
            raise SystemExit(f"only {sink.delivered} of {count} envelopes reached the upstream") from None


def peak_megabytes(relay: rig.Relay) -> float:
    assert relay.process
    return bench.memory_mb(relay.process.pid, "VmHWM")


def megabytes_on_disk(relay: rig.Relay) -> float:
    return sum(segment.stat().st_size for segment in relay.folder.glob("data/*.log")) / 1e6


async def measure(relay: rig.Relay, port: int, request: bytes, count: int) -> bool:
    sink = bench.Sink(rig.CORPUS / "configs")
    async with await asyncio.start_server(sink.serve, "127.0.0.1", port):
        await asyncio.to_thread(relay.start)
        await send(relay.port, request, 1)
        await drain(sink, 1)
        await asyncio.sleep(0.5)
        relay.stop()

    sink.delivered, began = 0, time.monotonic()
    await send(relay.start().port, request, count)
    building = peak_megabytes(relay)
    print(f"built    {count} envelopes, {megabytes_on_disk(relay):.0f} MB on disk, in {time.monotonic() - began:.0f} s;"
          f" peak memory {building:.0f} MB", flush=True)

    relay.stop()
    began = time.monotonic()
    relay.start()
    to_ready = time.monotonic() - began
    print(f"ready    {to_ready:.2f} s after a restart with the upstream down", flush=True)

    async with await asyncio.start_server(sink.serve, "127.0.0.1", port, backlog=1024, limit=1 << 20):
        began = time.monotonic()
        await drain(sink, count)
        seconds, draining = time.monotonic() - began, peak_megabytes(relay)
        await asyncio.sleep(0.5)
        relay.stop()
    print(f"drained  {sink.delivered} envelopes in {seconds:.0f} s, {megabytes_on_disk(relay):.0f} MB left on disk;"
          f" peak memory {draining:.0f} MB")
    return max(building, draining) < MAX_MEGABYTES and to_ready < MAX_SECONDS_TO_READY


def main(options: argparse.Namespace) -> int:
    port, count = rig.free_port(), options.megabytes * 10**6 // options.envelope_bytes
    with tempfile.TemporaryDirectory() as folder:
        relay = rig.Relay(str(options.binary.resolve()), Path(folder), f"http://127.0.0.1:{port}/",
                          spool={"envelopes": {"max_disk_size": f"{options.megabytes * 2}MB"}})
        try:
            return int(not asyncio.run(measure(relay, port, request_of(options.envelope_bytes), count)))
        finally:
            relay.stop()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("binary", type=Path)
    parser.add_argument("--megabytes", type=int, default=1000)
    parser.add_argument("--envelope-bytes", type=int, default=16_000, help="at least 1000")
    raise SystemExit(main(parser.parse_args()))
