"""Nothing that Sentry Relay would remove leaves, and nothing that it keeps is lost."""

import json
import os
from pathlib import Path

import pytest
import rig
from rig import KEY, error, project, until

parity = pytest.mark.parity
VECTORS = Path(os.environ.get("SCRUB_VECTORS", rig.CORPUS / "scrubbing.jsonl"))


# Newer releases filter cookies one by one, and know that this version number is no address.
KEPT_SINCE = {"sessionid=[Filtered]", "theme=dark", "11.3.244.8-node.38"}


def strings(value):
    if isinstance(value, (list, tuple)):
        return "\n".join(map(strings, value))
    return value if isinstance(value, str) else json.dumps(value)


def text_of(payloads):
    """Every key and value, decoded, one a line; those under a repeated key too."""
    texts = []
    for _, payload in payloads:
        try:
            texts.append(strings(json.loads(payload, object_pairs_hook=list)))
        except ValueError:
            texts.append(payload.decode(errors="replace"))
    return "\n".join(texts)


def event_as_written(line):
    """A vector's event with its escapes and repeated keys, which parsing would remove."""
    start = line.index(',"event":') + len(',"event":')
    return line[start:json.JSONDecoder().raw_decode(line, start)[1]]


@parity
def test_vectors(sentry, launch):
    relay, failed = launch(), []
    lines = VECTORS.read_text().splitlines()
    for number, line in enumerate(lines):
        vector, key = json.loads(line), f"{number + 1:032x}"
        config = project(**{name: vector[name] for name in ("piiConfig", "datascrubbingSettings") if name in vector})
        sentry.projects[key] = config | {"publicKeys": [{"publicKey": key, "numericId": 1}]}
        sentry.received.clear()
        kind = "transaction" if vector["event"].get("type") == "transaction" else "event"
        event = event_as_written(line)
        if kind == "transaction":
            event = f"{event[:-1]},{json.dumps(rig.transaction_times())[1:]}"
        relay.send(rig.Envelope.of(kind, event.encode()), X_Sentry_Auth=f"Sentry sentry_version=7, sentry_key={key}")
        text = text_of(until(lambda: [(headers, payload) for _, _, envelope in list(sentry.received)
                                      for headers, payload in envelope.items
                                      if headers["type"] in ("event", "transaction", "security")], 3))
        wrong = [f"leaked {s!r}" for s in vector["gone"] if s in text] + \
                [f"lost {s!r}" for s in vector["kept"] if s not in text]
        if wrong or not text:
            failed.append((vector["name"], wrong or "not forwarded"))
    assert not failed, f"{len(failed)} of {len(lines)} vectors fail: {failed[:10]}"


def use_strict_scrubbing(sentry):
    sentry.use_realistic_configs()
    config = sentry.projects[KEY]["config"]
    config["datascrubbingSettings"]["scrubIpAddresses"] = True
    config["piiConfig"] = {"applications": {"$string": ["@email:replace"]}}


def removed_by(peer, recording, sentry, launch):
    """Returns the texts of a recording that Sentry Relay's scrubbing removes, and all that it leaves."""
    sentry.use_realistic_configs()
    del sentry.projects[KEY]["config"]["datascrubbingSettings"]
    unscrubbed = text_of(rig.replay(recording.repaired(), launch(binary=peer), sentry)[1])
    use_strict_scrubbing(sentry)
    theirs = text_of(rig.replay(recording.repaired(), launch(binary=peer), sentry)[1])
    return {line for line in unscrubbed.splitlines()
            if len(line) > 5 and line not in theirs and line.encode(errors="replace") in recording.plain} - KEPT_SINCE, theirs


@parity
def test_real_traffic_leaks_nothing_that_sentry_relay_removes(sentry, launch, peer, recording_path):
    recording = rig.Recording.load(recording_path)
    removed, theirs = removed_by(peer, recording, sentry, launch)
    ours = text_of(rig.replay(recording, launch(), sentry)[1])
    assert bool(ours) == bool(theirs)
    assert not (leaked := sorted(line for line in removed if line in ours)), f"leaked: {leaked}"


def forwarded_image(sentry, launch, image):
    assert launch().send(error(message="crash", debug_meta={"images": [image]})) == 200
    return until(lambda: sentry.items("event"))[0]["debug_meta"]["images"][0]


@parity
def test_native_image_keeps_its_file_name_and_unknown_fields(sentry, launch):
    sentry.projects[KEY] = project(piiConfig={"applications": {"debug_meta.images.*.code_file": ["@anything:remove"]}})
    image = forwarded_image(sentry, launch, {
        "type": "pe", "code_file": "C:\\Users\\jdoe\\shop.dll", "debug_id": "9c2a902b-6fdf-40ad-8308-588a41d572a0-1",
        "image_addr": "0x70850000", "image_size": 1331200, "signer": "shop"})
    assert "jdoe" not in image["code_file"] and image["code_file"].endswith("shop.dll")
    assert image["signer"] == "shop"


def test_native_image_is_completed(sentry, launch):
    image = forwarded_image(sentry, launch, {
        "type": "elf", "code_id": "f1c3bcc0279865fe3058404b2831d9e64135386c", "code_file": "/lib/libshop.so",
        "image_addr": 0x7F5140527000, "image_size": "90112"})
    assert image["debug_id"] == "c0bcc3f1-9827-fe65-3058-404b2831d9e6"
    assert (image["image_addr"], image["image_size"]) == ("0x7f5140527000", 90112)


@parity
def test_a_scrubbed_address_is_not_inferred_again(sentry, launch):
    sentry.projects[KEY] = project(datascrubbingSettings={"scrubIpAddresses": True})
    launch().send(error(platform="javascript", user={"id": "7", "ip_address": "{{auto}}"}),
                  X_Forwarded_For="203.0.113.7")
    event = until(lambda: sentry.items("event"))[0]
    assert event["user"]["id"] == "7" and "203.0.113.7" not in json.dumps(event)
