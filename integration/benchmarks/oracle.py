"""Compares Baton's scrubbing with that of the package `sentry-relay`, which is Sentry's own scrubber.

    run oracle BATON [--seed 1] [--count 5000]

The payloads and configs are those of `differential.py`. The package scrubs only errors and transactions, so only those are
generated. The exit status is 1 if Baton forwards a marker that one of its rules removes.
Each such case is written to standard error.
"""

from __future__ import annotations

import argparse
import json
import random
import sys
import tempfile
from collections import Counter
from pathlib import Path

import rig
from differential import PAYLOADS_PER_CONFIG, Case, config_for, forward
from rig import Json
from sentry_relay.processing import convert_datascrubbing_config, pii_strip_event

IDLE: Json = {"piiConfig": {"applications": {"no_such_field": ["@email"]}}}


def scrubbed(event: Json, config: Json) -> Json:
    """Always makes both passes. Each writes the event anew, which by itself loses the notes on trailing nulls."""
    for rules in config.get("piiConfig"), convert_datascrubbing_config(config.get("datascrubbingSettings", {})):
        event = pii_strip_event(rules or {}, event)
    return event


def compare(baton: rig.Relay, sentry: rig.Sentry, count: int, rng: random.Random) -> tuple[Counter[str], Counter[str]]:
    """Returns how many markers met each fate, and the places of those that leaked."""
    generated = (Case.generate(number, rng) for number in range(count * 2))
    cases = [case for case in generated if case.kind in ("event", "transaction")][:count]
    # The package does not normalise, so it gets what Baton forwards under a rule that selects nothing.
    plain = {name: json.loads(payload) for name, payload in forward(baton, sentry, [(IDLE, cases)]).items()}
    cases = [case for case in cases if case.name in plain]
    groups = [cases[start:start + PAYLOADS_PER_CONFIG] for start in range(0, len(cases), PAYLOADS_PER_CONFIG)]
    batches = [(config_for([plain[case.name] for case in group], rng), group) for group in groups]
    ours = forward(baton, sentry, batches)

    totals: Counter[str] = Counter(payloads=len(cases))
    leaks: Counter[str] = Counter()
    for config, group in batches:
        for case in group:
            before, theirs = (case.survivors(json.dumps(event).encode())
                              for event in (scrubbed(plain[case.name], {}), scrubbed(plain[case.name], config)))
            by_baton = case.survivors(ours.get(case.name))
            totals["markers kept by both"] += len(theirs & by_baton)
            totals["markers removed by both"] += len(before - theirs - by_baton)
            totals["markers removed by Baton alone"] += len(theirs - by_baton)
            for marker in (before - theirs) & by_baton:
                leaks[case.place_of(marker)] += 1
                print(json.dumps({"marker": marker, "config": config, "event": plain[case.name]}), file=sys.stderr)
    return totals, leaks


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("baton", type=Path)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--count", type=int, default=5000)
    arguments = parser.parse_args()

    sentry = rig.Sentry().start()
    with tempfile.TemporaryDirectory() as folder:
        baton = rig.Relay(str(arguments.baton.resolve()), Path(folder), sentry.url)
        try:
            totals, leaks = compare(baton.start(), sentry, arguments.count, random.Random(arguments.seed))
        finally:
            baton.stop()
            sentry.stop()
    for name, total in totals.items():
        print(f"{total:8} {name}")
    print(f"{leaks.total():8} markers leaked", dict(leaks.most_common(30)))
    return int(bool(leaks) or not totals["markers kept by both"])


if __name__ == "__main__":
    sys.exit(main())
