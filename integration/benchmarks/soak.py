"""Kills Baton again and again under load, while the upstream flaps, and counts what is lost or repeated.

    run soak target/release/baton [--kills 200] [--seed 1] [--requests 100] [--orderly]

With `--orderly`, Baton gets SIGTERM in place of SIGKILL, and the upstream stays healthy.


Fails if an envelope that got a 200 never arrives. A kill leaves the page cache intact, so this does
not test fsync; the model test in src/queue/tests.rs does.
"""

from __future__ import annotations

import argparse
import http.client
import random
import signal
import tempfile
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import rig

CLIENTS = 4
# For each state of the upstream, its status; 0 is a closed port. The mock keeps no copy of what gets a 202.
WEATHER = [202, 202, 202, 500, 503, 0]


class Soak:
    def __init__(self, binary: str, folder: Path, requests: int) -> None:
        self.acknowledged: set[str] = set()
        self.arrivals: list[str] = []
        self.status = 202
        self.done = threading.Event()
        self.sentry = rig.Sentry()
        self.sentry.status = self.answer
        self.relay = rig.Relay(binary, folder, self.sentry.url, http={"retry_delay": 0},
                               limits={"max_concurrent_requests": requests})

    def answer(self, envelope: rig.Envelope) -> int:
        status = self.status or 503
        if status == 202 and "event_id" in envelope.headers:
            self.arrivals.append(envelope.headers["event_id"].replace("-", ""))
        return status

    def send(self) -> None:
        while not self.done.wait(0.004):
            for envelope in rig.error(message="boom"), rig.transaction():
                try:
                    if self.relay.send(envelope) == 200:
                        self.acknowledged.add(envelope.headers["event_id"])
                except (OSError, http.client.HTTPException):
                    time.sleep(0.01)

    def set_status(self, status: int) -> None:
        if not status:
            self.sentry.stop()
        elif not self.status:
            self.sentry.start()
        self.status = status

    def flap(self, dice: random.Random) -> None:
        while not self.done.wait(dice.uniform(0.2, 1.5)):
            self.set_status(dice.choice(WEATHER))
        self.set_status(202)

    def run(self, kills: int, seed: int, how: signal.Signals) -> None:
        dice = random.Random(seed)
        self.sentry.start()
        self.relay.start()
        with ThreadPoolExecutor(CLIENTS + 1) as pool:
            tasks = [pool.submit(self.send) for _ in range(CLIENTS)]
            if how == signal.SIGKILL:
                tasks.append(pool.submit(self.flap, random.Random(seed)))
            try:
                for _ in range(kills):
                    time.sleep(dice.uniform(0.02, 0.6))
                    expected = -how if how == signal.SIGKILL else 0
                    assert self.relay.stop(how) == expected, f"Baton ended by itself:\n{self.relay.log()[-2000:]}"
                    self.relay.start("live")
            finally:
                self.done.set()
        for task in tasks:
            task.result()
        rig.until(self.is_drained, 120)

    def is_drained(self) -> bool:
        time.sleep(0.5)
        rows = self.relay.cli("queue", "show").stdout.splitlines()[2:]
        return all(row.split()[2] == "0" for row in rows)


def main(options: argparse.Namespace) -> int:
    began = time.monotonic()
    with tempfile.TemporaryDirectory() as folder:
        soak = Soak(str(options.binary.resolve()), Path(folder), options.requests)
        try:
            soak.run(options.kills, options.seed, signal.SIGTERM if options.orderly else signal.SIGKILL)
        finally:
            soak.relay.stop()
            soak.sentry.stop()
    arrivals = Counter(soak.arrivals)
    lost = len(soak.acknowledged - arrivals.keys())
    duplicates = sum(arrivals[event_id] - 1 for event_id in soak.acknowledged & arrivals.keys())
    print(f"kills         {options.kills} in {time.monotonic() - began:.0f} s")
    print(f"acknowledged  {len(soak.acknowledged)}")
    print(f"lost          {lost}")
    print(f"duplicates    {duplicates} ({duplicates / max(len(soak.acknowledged), 1):.1%}, "
          f"{duplicates / max(options.kills, 1):.1f} a kill)")
    return int(lost > 0 or not soak.acknowledged)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("binary", type=Path)
    parser.add_argument("--kills", type=int, default=200)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--requests", type=int, default=100, help="limits.max_concurrent_requests")
    parser.add_argument("--orderly", action="store_true")
    raise SystemExit(main(parser.parse_args()))
