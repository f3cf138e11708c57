"""A queue folder with waiting spans, marks, a journal, counts and budgets opens whole in every later release."""

import json
import shutil

import rig
from rig import error, until
from test_traces import PROXY, rules, weights

FIXTURE = rig.SOURCE / "tests/fixtures/queue-v1-traces"
CENTURY = 100 * 365 * 86400
RULES = rules(throttle=[{"id": "once", "by": ["release"], "limit": 1, "window": CENTURY}],
              budgets=[{"id": "plan", "category": "error", "limit": 10**15, "per": CENTURY}])


def test_format_1_opens_whole(sentry, launch, admin):
    """The folder got three errors. `failing` could not be delivered, `settled` was, and the third marks a held trace."""
    relay = launch(start=False, relay=PROXY, files=RULES, admin=admin.config,
                   spool={"envelopes": {"max_envelope_delay_secs": CENTURY}})
    shutil.copytree(FIXTURE, relay.folder / "data")
    relay.start()
    assert json.loads(admin("/api/budgets"))["budgets"][0]["spent"] == 3
    assert relay.send(error(release="settled")) == 200

    assert until(lambda: weights(sentry) and sentry.items("event"), 15)
    assert weights(sentry) == {"a" * 32: [1, 1]}
    assert [event["release"] for event in sentry.items("event")] == ["failing"]
    assert json.loads(admin("/api/status"))["fates"]["throttled"] == 1
