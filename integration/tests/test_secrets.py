"""A secret does not leave, however it is written and wherever a copy of it is made."""

import json
import random
import time
import uuid

import pytest
import rig
from differential import FEATURES, Case, Generator, Members, container, forward, text_of, write
from rig import KEY, error, project, until

parity = pytest.mark.parity
SECRET, MAIL, ADDRESS = "hunter2", "hunter2@example.com", "203.0.113.7"
DEFAULTS = {"datascrubbingSettings": {"scrubData": True, "scrubDefaults": True}}


def applying(selector, rule="@anything:remove", **rules):
    return {"piiConfig": {"rules": rules, "applications": {selector: [rule]}}}


def headers(*pairs):
    return {"request": {"headers": [list(pair) for pair in pairs]}}


def response(**fields):
    return {"contexts": {"response": fields}}


def frame(**fields):
    return {"stacktrace": {"frames": [fields]}}


def span(**fields):
    return {"spans": [{"trace_id": "ab" * 16, "span_id": "cd" * 8, **rig.transaction_times(), **fields}]}


def forwarded(sentry, relay, cases):
    """The decoded text of each `(config, event)` as it is forwarded, by the name of its case."""
    rng, batches = random.Random(0), []
    for config, fields in cases.values():
        event = Members([*fields.items(), ("logger", "witness")])
        batches.append((config, [Case(uuid.uuid4().hex, "event", event, write(event, rng).encode(), [])]))
    payloads = forward(relay, sentry, batches)
    return {name: text_of(payloads[case.name]) for name, (_, [case]) in zip(cases, batches, strict=True)}


def assert_none_leaks(sentry, relay, cases):
    texts = forwarded(sentry, relay, cases)
    assert all("witness" in text for text in texts.values())
    assert not {name: text for name, text in texts.items() if SECRET in text or ADDRESS in text}


@parity
def test_what_a_rule_removes_in_sentry_relay(sentry, launch):
    pair = {"type": "redact_pair", "keyPattern": "^X-Customer$"}
    assert_none_leaks(sentry, launch(), {
        "original beside a value": (DEFAULTS, {
            "extra": {"password": "x"}, "_meta": {"extra": {"password": {"": {"val": SECRET}}}}}),
        "text in place of a map": (applying("extra.**"), {"extra": SECRET}),
        "text in place of a map, by negation": (applying("!$string", "@email"), span(tags=MAIL)),
        "key named like another context": (applying("contexts.os.browser"), {"contexts": {"os": {"browser": SECRET}}}),
        "header in lower case": (applying("$string", "pair", pair=pair), headers(("x-customer", SECRET))),
        "COOKIE stays a header": (applying("$http.headers.*"), headers(("COOKIE", f"a={SECRET}"))),
        "second Set-Cookie stays a header": (applying("headers.*"), response(
            headers=[["Set-Cookie", "a=1"], ["Set-Cookie", f"b={SECRET}"]])),
        "Set-Cookie with a flag stays a header": (applying("headers.*"), response(
            headers={"Set-Cookie": f"a={SECRET}; Secure"})),
        "Cookie that is not UTF-8 stays a header": (applying("headers.*"), headers(("Cookie", f"a={SECRET}%ff"))),
        "stray key of a flag": (applying("values.*.a"), {"contexts": {"flags": {"values": [{"a": SECRET}]}}}),
        "tag that ends in a space": (applying("tags.a-"), {"tags": {"a ": SECRET}}),
        "monitor as a whole": (applying("contexts.monitor"), {"contexts": {"monitor": {"slug": SECRET}}}),
        "text in place of parameters": (applying("*.*.*", "@email"), {"logentry": {"message": "a", "params": MAIL}}),
        "tag without a valid name": (applying("tags.0"), {"tags": {"é": SECRET}}),
        "tag of two lines": (applying("*.*.*", "@email"), {"tags": {"a": f"to\n{MAIL}"}}),
        "scheme in capitals": (applying("$http.url", "@urlauth"), {"request": {"url": f"HTTPS://jo:{SECRET}@h/"}}),
    })


@parity
def test_what_sentry_relay_discards(sentry, launch):
    events = {
        "tags that each hop derives": span(sentry_tags={"user.email": MAIL, "note": SECRET}),
        "exception without a title": {"exception": [frame(vars={"a": SECRET * 80})]},
        "segment before ..": {"request": {"url": f"http://example.com/{SECRET}/../a"}},
        "user's address in a report": {"user": {"ip_address": ADDRESS}, "csp": {"effective_directive": "img-src"}},
        "user's address in a network report": {"user": {"ip_address": ADDRESS}, "contexts": {"nel": {}}},
        "mistyped server name": {"server_name": [SECRET], "site": [SECRET]},
        "mistyped spans": {"spans": SECRET},
        "mistyped path": frame(filename="a.py", abs_path=[SECRET]),
        "mistyped template": {"logentry": {"message": [SECRET]}},
        "mistyped message": {"logentry": {"formatted": [SECRET], "message": "a"}},
        "tag that repeats once spaces are dashes": {"tags": [["a b", "1"], ["a-b", SECRET]]},
        "mistyped route": span(data={"route": {"name": [SECRET], "params": SECRET}}),
        "mistyped kind of context": {"contexts": {"a": {"type": [SECRET]}, "os": {"name": "a", "os": [SECRET]}}},
        "stray key of a closed context": {"contexts": {"profile": {"a": SECRET}, "reprocessing": {"a": SECRET}}},
        "mistyped address that is then inferred": {"platform": "javascript", "user": {"ip_address": [SECRET]}},
    }
    assert_none_leaks(sentry, launch(), {name: ({}, event) for name, event in events.items()})


@parity
def test_a_stray_key_of_a_span_attribute_is_scrubbed(sentry, launch):
    entry = {"trace_id": "ab" * 16, "span_id": "cd" * 8, "name": "a", "status": "ok", "is_segment": False,
             "start_timestamp": time.time() - 1, "end_timestamp": time.time(),
             "attributes": {"code.file.path": {"type": "string", "value": "a.py", "password": SECRET}}}
    case = Case(entry["trace_id"], "span", Members(), json.dumps(entry).encode(), [SECRET, "a.py"])
    assert case.survivors(forward(launch(), sentry, [(DEFAULTS, [case])])[case.name]) == {"a.py"}


def test_a_rule_for_all_strings_reaches_a_credential_header_among_attributes(sentry, launch):
    entry = {"trace_id": "ab" * 16, "timestamp": time.time(), "level": "info", "body": "witness",
             "attributes": {"http.request.header.authorization": {"type": "string", "value": MAIL}}}
    case = Case(entry["trace_id"], "log", Members(), json.dumps(entry).encode(), [SECRET, "witness"])
    payloads = forward(launch(), sentry, [(applying("$string", "@email"), [case])])
    assert case.survivors(payloads[case.name]) == {"witness"}


@parity
def test_a_header_beyond_ascii_and_a_nameless_tag(sentry, launch):
    assert_none_leaks(sentry, launch(), {
        "capitalised": (applying("$http.headers.'É'"), headers(("é", SECRET))),
        "nameless": (applying("note"), {"tags": [["é", "a"], [None, SECRET]], "server_name": "a"}),
    })


@parity
@pytest.mark.parametrize("name, query", [("sentry.description", "SELECT 1"), ("db.statement", 7)])
def test_what_a_query_replaces_is_not_sent(sentry, launch, name, query):
    entry = {"trace_id": "ab" * 16, "span_id": "cd" * 8, "name": "witness", "status": "ok", "is_segment": False,
             "start_timestamp": time.time() - 1, "end_timestamp": time.time(),
             "attributes": {name: {"type": "string", "value": SECRET},
                            "db.query.text": {"type": "string", "value": query}}}
    case = Case(entry["trace_id"], "span", Members(), json.dumps(entry).encode(), [SECRET, "witness"])
    assert case.survivors(forward(launch(), sentry, [(DEFAULTS, [case])])[case.name]) == {"witness"}


def test_copies_share_the_fate_of_their_originals(sentry, launch):
    path, remote = f"/home/{SECRET}/a.py", {"request": {"env": {"REMOTE_ADDR": ADDRESS}}}
    assert_none_leaks(sentry, launch(), {
        "abs_path from filename": (applying("$frame.filename", "@userpath"), frame(filename=path)),
        "filename from abs_path": (applying("$frame.abs_path", "@userpath"), frame(abs_path=path)),
        "filename from a URL": (applying("$frame.abs_path"), frame(abs_path=f"https://example.com{path}")),
        "message from a list": (applying("$logentry.params.*"), {"logentry": {"message": "a %s", "params": [SECRET]}}),
        "message from a map": (DEFAULTS, {"logentry": {"message": "a {password}", "params": {"password": SECRET}}}),
        "message from nulled parameters": (applying("params"), {"logentry": {"message": "a %s", "params": [SECRET]}}),
        "user's address from the request's": (applying("$http.env.REMOTE_ADDR", "@ip:hash"), remote),
        "user's address from a nulled map": (applying("$http.env"), remote),
        "user's tag": (applying("$user.id"), {"user": {"id": SECRET, "sentry_user": f"id:{SECRET}"}}),
        "original beside a removed value": (applying("extra.a"), {
            "extra": {"a": 1}, "_meta": {"extra": {"a": {"": {"val": SECRET}}}}}),
    })


def test_a_rendered_message_hides_nothing_behind_escapes(sentry, launch):
    sentry.projects[KEY] = project(**applying("$message", "@email"))
    launch().send(rig.Envelope.of("event", rb'{"logentry":{"message":"to %s","params":[["jo\u0040example.com"]]}}'))
    assert until(lambda: sentry.items("event"))[0]["logentry"]["formatted"] == 'to ["[email]"]'


def test_a_built_trace_header_holds_the_scrubbed_user(sentry, launch):
    sentry.projects[KEY] = project(**applying("$user.id", "@anything:mask"))
    envelope = rig.transaction(user={"id": SECRET})
    del envelope.headers["trace"]
    launch().send(envelope)
    [sent] = until(lambda: [sent for _, _, sent in list(sentry.received) if "trace" in sent.headers])
    assert b"*******" in bytes(sent) and SECRET.encode() not in bytes(sent)


def test_session_cookies_are_found_in_headers_that_are_not_split(sentry, launch):
    cookies = f"theme=dark; sessionid={SECRET}"
    cases = {name: (DEFAULTS, event) for name, event in {
        "malformed piece": headers(("Cookie", f"{cookies}; stray")),
        "capitals": headers(("COOKIE", cookies)),
        "second header": headers(("Cookie", "a=1"), ("cookie", cookies)),
        "encoded name": headers(("Cookie", f"theme=dark; stray; %73ession={SECRET}")),
        "joined with a comma": headers(("Cookie", ["stray; theme=dark", f"session={SECRET}"])),
        "after a redacted range": headers(("COOKIE", f"card=4111111111111111; {cookies}")),
        "response": response(headers=[["Set-Cookie", "a=1"], ["Set-Cookie", f"{cookies}; Secure"]]),
    }.items()}
    texts = forwarded(sentry, launch(), cases)
    assert not {name: text for name, text in texts.items() if SECRET in text or "theme=dark" not in text}


UNREADABLE = {
    "cut short": ({"type": "event"}, b'{"extra":{"password":"hunter2"'),
    "no object": ({"type": "event"}, b'["password","hunter2"]'),
    "text after the end": ({"type": "event"}, b'{} {"password":"hunter2"}'),
    "unknown escape": ({"type": "event"}, rb'{"extra":{"pass\word":"hunter2"}}'),
    "too deep": ({"type": "event"}, b'{"extra":' + b'{"a":' * 200 + b'"hunter2"' + b"}" * 201),
    "transaction": ({"type": "transaction"}, b'{"extra":{"password":"hunter2","a":NaN}}'),
    "logs without a list": (container("log"), b'{"items":{"password":"hunter2"}}'),
    "span": ({"type": "span"}, b'{"data":{"password":"hunter2"'),
}


@pytest.mark.parametrize("item", UNREADABLE.values(), ids=UNREADABLE)
def test_an_unreadable_item_is_not_sent(sentry, launch, item):
    sentry.projects[KEY] = project(**DEFAULTS, features=FEATURES)
    relay = launch()
    relay.send(rig.Envelope({"event_id": uuid.uuid4().hex}, [item]))
    relay.send(error(message="witness"))
    assert until(lambda: sentry.items("event"))
    time.sleep(0.2)
    assert not [sent for _, _, sent in list(sentry.received) if SECRET.encode() in bytes(sent)]


def test_nothing_is_sent_under_a_config_that_cannot_be_read(sentry, launch):
    sentry.projects[KEY] = project(**applying("$strng"))
    relay = launch()
    assert relay.send(error(extra={"a": SECRET})) == 200
    assert not until(lambda: sentry.items("event"), 1.5)


# The fields that the default settings reach, with each alias and shape. `0` stands for an array.
OPEN_FIELDS = ["extra", "undeclared", "contexts/own", "sentry.interfaces.Contexts/response/data", "user/data",
               "user/stray", "sentry.interfaces.User/email", "request/data", "request/env", "request/headers",
               "request/cookies", "request/query_string", "sentry.interfaces.Http/data", "request/fragment",
               "breadcrumbs/0/data", "breadcrumbs/values/0/message", "breadcrumbs/data",
               "sentry.interfaces.Breadcrumbs/0/data", "logentry/params", "message/params",
               "sentry.interfaces.Message/params", "stacktrace/frames/0/vars", "threads/0/raw_stacktrace/frames/0/vars",
               "exception/mechanism/data", "exception/values/0/stacktrace/frames/0/vars",
               "sentry.interfaces.Exception/0/sentry.interfaces.Stacktrace/frames/0/vars", "spans/0/data/own",
               "contexts/trace/data/own", "csp/referrer"]


def planted(generator):
    """An event that holds one secret, buried at some depth below one of the open fields."""
    rng = generator.rng
    value = generator.one_of(
        lambda: {rng.choice(["password", "X-Api-Key", "auth"]): generator.one_of(generator.mark, generator.number)},
        lambda: {"card": "paid with " + generator.mark("41111111111{:05}")},
        lambda: {"note": rng.choice(["Bearer {}", "my secret is {}", "https://jo:{}@h/"]).format(generator.mark())})
    # Headers and their like hold text, so a map below them is kept only as a rejected original.
    for _ in range(rng.choice([0, 0, 1, 2, 5, 40])):
        value = rng.choice([[value], {"a": value}, [["a", value]], [1, value], Members([("a", value), ("a", 1)]),
                            Members([("a", 1), ("a", value)])])
    for step in reversed(rng.choice(OPEN_FIELDS).split("/")):
        if step == "0":
            value = [value]
            continue
        members = [(step, value), (step, {"decoy": 1})][:rng.choice([1, 1, 1, 2])]
        value = Members(rng.sample(members, len(members)) + [("type", "E")] * (step in ("mechanism", "stacktrace")))
    return Members([*value, ("logger", "witness")])


@pytest.mark.parametrize("seed", [1, 2])
def test_planted_secrets_never_leave(sentry, launch, seed):
    rng, cases = random.Random(seed), []
    for number in range(600):
        generator = Generator(rng)
        event = planted(generator)
        cases.append(Case(f"{number + 1:032x}", "event", event, write(event, rng).encode(), generator.markers))
    payloads = forward(launch(), sentry, [(DEFAULTS, cases)])
    assert [json.loads(payloads[case.name])["logger"] for case in cases] == ["witness"] * len(cases)
    assert not [case.text for case in cases if case.survivors(payloads[case.name])]


def test_any_generated_payload_comes_out_as_json_without_repeated_keys(sentry, launch):
    def unique(members):
        assert len(dict(members)) == len(members), members
        return dict(members)

    rng = random.Random(3)
    cases = [Case.generate(number, rng) for number in range(300)]
    payloads = forward(launch(), sentry, [(DEFAULTS | applying("$string", "@common"), cases)])
    assert all(json.loads(payloads[case.name], object_pairs_hook=unique) for case in cases)
