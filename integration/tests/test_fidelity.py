"""What the comparisons with Sentry Relay have shown still holds. These tests do not need Sentry Relay."""

import json
import os
import re
import time

import pytest
import rig
import test_drop_in
import test_scrubbing
import zstandard
from test_drop_in import comparable, differences
from test_scrubbing import text_of

FIXTURES = rig.CORPUS / "fidelity"


def timeless(value, sent):
    """Recordings are moved to the present, and some get new ids, so neither can be compared."""
    if isinstance(value, dict):
        return {key: timeless(inner, sent) for key, inner in value.items()}
    if isinstance(value, (list, tuple)):
        return [timeless(inner, sent) for inner in value]
    if isinstance(value, (int, float)):
        return "a time" if abs(value - time.time()) < 2 * 86400 else value
    if isinstance(value, bytes):
        value = value.decode("latin-1")
    if isinstance(value, str) and re.fullmatch("[0-9a-f]{32}", value) and value not in sent:
        return "an id"
    return value and re.sub(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d|\b[12]\d{9}\b", "a time", value)


def output_of(recording, sentry, launch, count=None):
    sentry.use_realistic_configs()
    status, payloads = rig.replay(recording, launch(), sentry, count)
    items = [comparable(kind, payload, b'"event_id"' not in recording.plain) for kind, payload in payloads]
    items = timeless(items, recording.plain.decode("latin-1"))
    return [status, sorted(items, key=lambda item: json.dumps(item, sort_keys=True))]


@pytest.fixture
def fixture(recording_path, sentry, launch, request):
    path = FIXTURES / f"{recording_path.stem}.json.zst"
    if os.environ.get("RECORD"):
        peer, recording = request.getfixturevalue("peer"), rig.Recording.load(recording_path)
        test_drop_in.test_same_result_behind_a_real_relay(sentry, launch, peer, recording_path)
        removed, _ = test_scrubbing.removed_by(peer, recording, sentry, launch)
        facts = {"removed": sorted(removed), "output": output_of(recording, sentry, launch)}
        path.write_bytes(zstandard.compress(json.dumps(facts).encode(), 19))
    return json.loads(zstandard.decompress(path.read_bytes()))


def test_the_output_is_as_compared_and_lacks_what_sentry_relay_removes(sentry, launch, recording_path, fixture):
    recording = rig.Recording.load(recording_path)
    count = len(fixture["output"][1])
    assert list(differences(fixture["output"], output_of(recording, sentry, launch, count))) == []
    test_scrubbing.use_strict_scrubbing(sentry)
    ours = text_of(rig.replay(recording, launch(), sentry, count)[1])
    assert [line for line in fixture["removed"] if line in ours] == []
