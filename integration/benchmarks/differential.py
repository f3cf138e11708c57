"""Sends generated payloads through Baton and Sentry Relay, and compares which planted markers survive.

    run differential BATON SENTRY_RELAY [--seed 1] [--count 5000]

Each payload first goes through Sentry Relay with nothing to scrub. That gives the paths from which its
config's selectors are drawn, and tells what a rule removes from what Sentry Relay discards in any case.
The exit status is 1 if Baton forwards a marker that Sentry Relay does not.
"""

from __future__ import annotations

import argparse
import json
import random
import re
import sys
import tempfile
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import rig
from rig import Json

Trail = tuple[str | int, ...]
PAYLOADS_PER_CONFIG = 5
KINDS = {"event": 28, "transaction": 5, "log": 3, "span": 2, "trace_metric": 1, "replay_event": 1}
CONTAINERS = {"log": "log", "span": "span.v2", "trace_metric": "trace-metric"}
FEATURES = ["organizations:ourlogs-ingestion", "organizations:tracemetrics-ingestion", "organizations:session-replay",
            "organizations:standalone-span-ingestion", "projects:span-v2-experimental-processing"]


class Members(list[tuple[str, Any]]):
    """A JSON object in which a key can repeat."""


def write(value: Any, rng: random.Random) -> str:
    """JSON in which some characters of some strings and keys are needlessly escaped."""
    if isinstance(value, (dict, Members)):
        members = value.items() if isinstance(value, dict) else value
        return "{" + ",".join(f"{write(key, rng)}:{write(member, rng)}" for key, member in members) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(write(element, rng) for element in value) + "]"
    if isinstance(value, str) and rng.random() < 0.1:
        escaped = (f"\\u{ord(c):04x}" if c.isascii() and rng.random() < 0.3 else json.dumps(c)[1:-1] for c in value)
        return f'"{"".join(escaped)}"'
    return json.dumps(value, ensure_ascii=False)


def container(kind: str) -> Json:
    return {"type": kind, "item_count": 1, "content_type": f"application/vnd.sentry.items.{CONTAINERS[kind]}+json"}


def leaves(value: Any, trail: Trail = ()) -> Iterator[tuple[Trail, Any]]:
    if isinstance(value, (dict, Members)):
        for key, member in value.items() if isinstance(value, dict) else value:
            yield from leaves(member, (*trail, key))
    elif isinstance(value, list):
        for index, element in enumerate(value):
            yield from leaves(element, (*trail, index))
    else:
        yield trail, value


def text_of(payload: bytes) -> str:
    """Every key and value, decoded; those under a repeated key too."""
    return json.dumps(json.loads(payload, object_pairs_hook=list), ensure_ascii=False).lower()


# A field is `name:form`, and `a|b` gives `a` the alias `b`. A form is a method of `Generator`, a record of
# this table, or `[form`, a list. Without one, a field is text.
STACK = "stacktrace|sentry.interfaces.Stacktrace:stack"
RECORDS = {
    "event": f"""extra:bag server_name site culprit tags:pairs logentry|sentry.interfaces.Message|message:message
        user|sentry.interfaces.User:user request|sentry.interfaces.Http:request threads:threads {STACK}
        exception|sentry.interfaces.Exception:exceptions breadcrumbs|sentry.interfaces.Breadcrumbs:breadcrumbs
        template|sentry.interfaces.Template:template sdk:sdk csp|sentry.interfaces.Csp:csp debug_meta:debug_meta
        hpkp|sentry.interfaces.Hpkp:report expectct|sentry.interfaces.ExpectCT:report spans:[child_span
        expectstaple|sentry.interfaces.ExpectStaple:report contexts|sentry.interfaces.Contexts:contexts
        release environment dist logger transaction modules:bag fingerprint:[text""",
    "replay_fields": "urls:[url tags:pairs user:user request:request contexts:contexts sdk:sdk",
    "logentry": "formatted message params:free",
    "user": "id email ip_address:address username name sentry_user segment data:bag geo:geo",
    "geo": "country_code city subdivision region",
    "request": """url:url method protocol data:body query_string:query fragment cookies:cookies headers:headers
        env:env body_size:number api_target:graphql""",
    "env": "REMOTE_ADDR:address SERVER_NAME",
    "exception": f"type value module mechanism:mechanism {STACK} raw_stacktrace:stack",
    "mechanism": "type description help_link source data:bag",
    "thread": "name state stacktrace:stack raw_stacktrace:stack",
    "stack": "frames:[frame lang",
    "frame": "function symbol module package filename:path abs_path:path context_line pre_context:[text vars:free",
    "breadcrumb": "type|ty category message data:bag",
    "template": "filename:path abs_path:path context_line",
    "sdk": "name version client_ip:address integrations:[text",
    "csp": "effective_directive blocked_uri:url document_uri:url referrer source_file script_sample original_policy",
    "report": "hostname date_time served_certificate_chain:[text",
    "debug_meta": "images:[image",
    "native": "code_file|name:path debug_file:path arch",
    "v1": "op description origin tags:bag data:data sentry_tags:sentry_tags links:[link",
    "sentry_tags": "user user.id user.ip user.username user.email description domain",
    "link": "attributes:bag",
    "data": """gen_ai.input.messages|gen_ai.prompt|gen_ai.request.messages|ai.prompt.messages:free
        gen_ai.output.messages|gen_ai.response.text|ai.responses gen_ai.tool.input|ai.toolCall.args:free
        gen_ai.tool.name|ai.function_call gen_ai.system_instructions gen_ai.response.object gen_ai.agent.name
        gen_ai.usage.total_tokens|ai.total_tokens.used:number mcp.prompt.result code.filepath:path code.function
        route:route previousRoute:route user user.email user.id user.ip_address:address client.address:address
        url.full:url http.query url:url db.statement db.system http.request_method|http.method cache.key:[text
        thread.name sentry.release|release http.request.header.cookie:cookies http.request.header.cookie.session
        http.request.header.authorization cookies:cookies""",
    "route": "name params:bag",
    "device": "name family model uuid locale timezone boot_time device_unique_identifier memory_size:number",
    "os": "name version build raw_description kernel_version distribution_name os",
    "runtime": "name version build raw_description runtime browser",
    "browser": "name version browser os",
    "app": "app_name app_start_time device_app_hash app_identifier view_names:[text",
    "response": "cookies:cookies headers:headers data:body status_code:number",
    "gpu": "name vendor_name version id:free",
    "culture": "calendar display_name locale timezone",
    "otel": "attributes:bag resource:bag",
    "monitor": "slug id",
    "cloud_resource": "cloud.account.id cloud.provider host.id",
    "nel": "server_ip:address error_type phase",
    "flags": "values:[flag",
    "flag": "flag result:free",
    "feedback": "message contact_email name",
    "trace": "op origin data:data links:[link",
}
CONTEXTS = ["device", "os", "runtime", "browser", "app", "response", "gpu", "culture", "otel", "monitor",
            "cloud_resource", "nel", "flags", "feedback"]
OTHER_CONTEXTS = ["client_os", "oauth", "state", "cloudresource", "replay", "profile", "spring", "unity", "memory_info",
                  "threadpool_info", "otaupdates", "ota_updates", "performance_score", "performancescore",
                  "reprocessing", "chromium_stability_report"]
KEYS = ["note", "a", "b", "id", "name", "value", "values", "type", "data", "user", "email", "password", "Authorization",
        "x-api-key", "auth_token", "otp", "session", "sessionid", "csrf", "cookies", "Cookie", "user-agent", "pin",
        "variables", "0", "é", "user.ip"] + ["my key", " pin ", ""]
ATTRIBUTES = ["note", "password", "pin", "user.email", "user.id", "client.address", "url.full", "http.url",
              "db.statement", "db.query.text", "gen_ai.prompt", "gen_ai.input.messages", "sentry.message.parameter.0",
              "sentry.message.template", "sentry.release", "http.request.header.cookie",
              "http.request.header.cookie.session", "http.request.header.authorization", "sentry.description",
              "code.filepath", "code.file.path"]


class Generator:
    """Makes payloads in which every value holds a marker of its own."""

    def __init__(self, rng: random.Random) -> None:
        self.rng = rng
        self.markers: list[str] = []

    def mark(self, form: str = "zq{:05}qz") -> str:
        serial = len(self.markers)
        self.markers.append(form.format(serial, *divmod(serial, 100)))
        return self.markers[-1]

    def one_of(self, *makers: Callable[[], Any]) -> Any:
        return self.rng.choice(makers)()

    def several(self, make: Callable[[], Any], most: int = 3) -> list[Any]:
        return [make() for _ in range(self.rng.randint(1, most))]

    def secret(self) -> str:
        """Something that a detector or a generated rule finds."""
        if self.rng.random() < 0.4:
            return self.mark(self.rng.choice([
                "41111111111{:05}", "4111 1111 111-{:05}", "DE893704004405320{:05}", "078-05-{:04}",
                "fe80:1:2:3:4:5:{:04}:7", "00:00:5e:{1:02}:{2:02}:ab", "9ec79c33-ec99-42ab-8353-589fcb2{:05}",
                "49-015420-3{:05}-8", "10.1{1:02}.1{2:02}.7"]))
        return self.rng.choice([
            "{}@example.com", "Bearer {}", "bEaReR\t{}", "password={}", "my ſecret {}", "pin {}", "CUST-{}",
            "/home/{}/a.py", "C:\\Users\\{}\\a.c", "https://jo:{}@example.com/", "pass\0word {}", "{}@exam\0ple.com",
            "-----BEGIN RSA PRIVATE KEY-----\n{}\n-----END RSA PRIVATE KEY-----"]).format(self.mark())

    def text(self) -> str:
        frame = self.rng.choice(["{}"] * 8 + [" {} ", "é {} 😀", "a\n{}\n", 'said "{}"', "Error: {}", "x={}&y"])
        return frame.format(self.one_of(self.mark, self.secret, self.secret))

    def number(self) -> int:
        return int(self.mark("7707{:05}"))

    def address(self) -> str:
        return self.mark("10.1{1:02}.1{2:02}.7") if self.rng.random() < 0.8 else "{{auto}}"

    def graphql(self) -> str:
        return "GraphQL"

    def path(self) -> str:
        form = self.rng.choice(["/home/{}/{}.py", "C:\\Users\\{}\\{}.c", "https://jo:{}@example.com/home/{}/a.js",
                                "app:///users/{}/a.js?v={}", "{}-{}.rs", "file:///home/{}/{}/"])
        return form.format(self.mark(), self.mark())

    def url(self) -> str:
        form = self.rng.choice(["https://example.com/users/{}/", "HTTPS://jo:{}@Example.com/", "/home/{}",
                                "http://example.com/{}/../x", "http://example.com/ho\tme/{}"])
        query = f"?{self.form()}" if self.rng.random() < 0.5 else ""
        return form.format(self.mark()) + query + self.rng.choice(["", "", f"#token={self.mark()}"])

    def form(self, joint: str = "&") -> str:
        def piece() -> str:
            key = self.rng.choice([*KEYS, "%70assword", "%73ession", "pass+word"])
            return self.rng.choice(["{}={}"] * 6 + ['{}="{}"', "{} = {}", "{}={}%40example.com", "{}={}%ff",
                                                    "{}{}"]).format(key, self.mark())
        return joint.join(self.several(piece))

    def free(self, depth: int = 0) -> Any:
        if depth > 2 or self.rng.random() < 0.55:
            return self.one_of(self.text, self.text, self.text, self.number)
        return self.one_of(lambda: self.bag(depth + 1), lambda: self.several(lambda: self.free(depth + 1), 2),
                           lambda: [list(member) for member in self.bag(depth + 1)])

    def bag(self, depth: int = 0) -> Members:
        return Members(self.several(lambda: (self.rng.choice(KEYS), self.free(depth + 1))))

    def pairs(self, more: tuple[tuple[str, Any], ...] = ()) -> Any:
        members = Members([*self.several(lambda: (self.rng.choice(KEYS), self.make("text"))), *more])
        if self.rng.random() < 0.5:
            return members
        odd = [self.one_of(self.free, lambda: None, lambda: [None, self.text()])] if self.rng.random() < 0.15 else []
        return [list(member) for member in members] + odd

    def headers(self) -> Any:
        names = self.rng.choices(["Cookie", "cookie", "COOKIE", "Set-Cookie", "set-cookie"], k=self.rng.randint(0, 2))
        return self.pairs(tuple((name, self.form("; ")) for name in names))

    def cookies(self) -> Any:
        return self.one_of(self.pairs, lambda: self.form("; "))

    def query(self) -> Any:
        return self.one_of(self.pairs, self.form)

    def body(self) -> Any:
        return self.one_of(self.free, self.form, lambda: write(self.free(), self.rng),
                           lambda: {self.rng.choice(["variables", "data"]): self.bag()})

    def message(self) -> Any:
        def templated() -> Json:
            template, a, b = self.rng.choice(["a %s b %r", "a {} b {1}", "%(pin)s %(a)s"]), self.free(2), self.free(2)
            return {"message": template, "params": {"pin": a, "a": b} if "pin" in template else [a, b]}
        return self.one_of(self.text, templated, lambda: self.record("logentry"))

    def listed(self, name: str) -> Any:
        values = self.several(lambda: self.make(name), 2)
        return self.one_of(lambda: values, lambda: {"values": values}, lambda: values[0],
                           lambda: {"values": values, "note": self.free()})

    def exceptions(self) -> Any:
        return self.listed("exception")

    def threads(self) -> Any:
        return self.listed("thread")

    def breadcrumbs(self) -> Any:
        return self.listed("breadcrumb")

    def image(self) -> Members:
        kind = self.rng.choice(["elf", "macho", "pe", "apple", "sourcemap", "wasm", "proguard", "other"])
        return Members([*self.record("native"), ("type", kind)])

    def contexts(self) -> Members:
        def context() -> tuple[str, Any]:
            kind = self.rng.choice(CONTEXTS + CONTEXTS + OTHER_CONTEXTS)
            value = self.make(kind if kind in RECORDS else "bag")
            if isinstance(value, Members) and self.rng.random() < 0.2:
                return self.rng.choice(KEYS + CONTEXTS), Members([*value, ("type", kind)])
            return kind, value
        return Members(self.several(context, 4))

    def ids(self) -> Json:
        return {"trace_id": "ab" * 16, "span_id": f"{self.rng.getrandbits(60) + 1:016x}"}

    def child_span(self) -> Members:
        return Members([*self.record("v1"), *(self.ids() | rig.transaction_times()).items()])

    def record(self, name: str) -> Members:
        fields, members = RECORDS[name].split(), Members()
        for field in self.rng.choices(fields, k=self.rng.randint(1, min(len(fields) + 1, 8))):
            names, _, form = field.partition(":")
            key = names.split("|")[0] if self.rng.random() < 0.6 else self.rng.choice(names.split("|"))
            members.append((key, self.make(form or "text")))
        if self.rng.random() < 0.3:
            members.insert(0, (self.rng.choice([key for key in KEYS if key not in ("type", "id")]), self.free(1)))
        return members

    def make(self, form: str) -> Any:
        """A value of that form, or now and then one of the wrong type."""
        if self.rng.random() < 0.08:
            return self.one_of(self.text, self.number, lambda: self.bag(2), lambda: [self.text()], lambda: None)
        if form.startswith("["):
            return self.several(lambda: self.make(form[1:]), 2)
        return self.record(form) if form in RECORDS else getattr(self, form)()

    def event(self) -> Members:
        event = self.record("event")
        trails = [trail for trail, _ in leaves(event) if trail[0] == "extra" and "" not in trail]
        if trails and self.rng.random() < 0.5:
            meta: Json = {"": {"val": self.text()}}
            for step in reversed(self.rng.choice(trails)):
                meta = {str(step): meta}
            event.append(("_meta", meta))
        return event

    def transaction(self) -> Members:
        event = self.event()
        contexts = Members([*self.contexts(), ("trace", Members([*self.record("trace"), *self.ids().items()]))])
        return Members([*event, ("spans", self.several(self.child_span)), ("contexts", contexts),
                        ("type", "transaction"), *rig.transaction_times().items()])

    def attributes(self) -> Members:
        def attribute() -> tuple[str, Any]:
            kind, value = self.rng.choice([("string", self.text)] * 5 + [
                ("integer", self.number), ("array", lambda: self.several(self.text)), ("string", self.free)])
            stray = [("note", self.text())] if self.rng.random() < 0.1 else []
            return self.rng.choice(ATTRIBUTES), Members([("type", kind), ("value", value()), *stray])
        return Members(self.several(attribute, 8))

    def entry(self, **fields: Any) -> Members:
        return Members([*self.bag(1), ("attributes", self.attributes()), *fields.items()])

    def log(self) -> Members:
        return self.entry(body=self.text(), level="info", timestamp=time.time())

    def span(self) -> Members:
        return self.entry(name=self.text(), status="ok", span_id="cd" * 8, is_segment=False,
                          start_timestamp=time.time() - 1, end_timestamp=time.time(),
                          links=[self.ids() | {"attributes": self.attributes()}])

    def trace_metric(self) -> Members:
        return self.entry(name="a", type="gauge", value=self.number(), timestamp=time.time())

    def replay_event(self) -> Members:
        return Members([*self.record("replay_fields"), ("segment_id", 0), ("timestamp", time.time())])


@dataclass
class Case:
    name: str
    kind: str
    payload: Members
    text: bytes
    markers: list[str]

    @classmethod
    def generate(cls, number: int, rng: random.Random) -> Case:
        generator, name = Generator(rng), f"{number + 1:032x}"
        kind = rng.choices(list(KINDS), list(KINDS.values()))[0]
        payload = getattr(generator, kind)()
        if kind not in ("event", "transaction"):
            payload.append(("trace_id" if kind in CONTAINERS else "replay_id", name))
        return cls(name, kind, payload, write(payload, rng).encode(), generator.markers)

    def envelope(self, key: str) -> rig.Envelope:
        if self.kind in CONTAINERS:
            trace = {"trace_id": self.name, "public_key": key}
            return rig.Envelope({"trace": trace}, [(container(self.kind), b'{"items":[%s]}' % self.text)])
        envelope = rig.Envelope.of(self.kind, self.text, event_id=self.name)
        if self.kind == "replay_event":
            envelope.items.append(({"type": "replay_recording"}, b'{"segment_id":0}\n[]'))
        return envelope

    def survivors(self, forwarded: bytes | None) -> set[str]:
        text = text_of(forwarded) if forwarded else ""
        return {marker for marker in self.markers if marker.lower() in text}

    def place_of(self, marker: str) -> str:
        trail = next((trail for trail, leaf in leaves(self.payload) if marker in str(leaf)), ())
        return ".".join([self.kind, *("N" if isinstance(step, int) else step for step in trail)])


SELECTORS = ["$string", "**", "$number", "$object", "$array", "$message", "$error.value", "$frame.vars", "$frame.*",
             "$frame.**", "$frame.abs_path", "$frame.filename", "$http.**", "$http.*", "$http.url", "$http.headers.*",
             "$user.**", "$user.*", "$user.ip_address", "$logentry.params.**", "$breadcrumb.**", "$span.**", "$span.*",
             "$span.data.*", "$span.description", "$sdk.*", "$thread.**", "$stack.**", "$log.**", "$log.body",
             "$log.attributes.*.value", "$span.attributes.**", "$trace_metric.**", "urls.*", "tags.*",
             "tags.server_name", "extra.**", "contexts.*.*", "contexts.**", "code_file", "*.*", "*.*.*", "0", "*.1",
             "$string&&!extra.**", "$number||$array", "!$string", "$datetime", "!(extra.**||$object)"]
BUILT_IN = 3 * "anything " + "ip email creditcard iban imei mac uuid userpath pemkey urlauth usssn bearer password"
RULES = {
    "customer": {"type": "pattern", "pattern": r"CUST-(\w+)", "replaceGroups": [1], "redaction": {"method": "hash"}},
    "marker": {"type": "pattern", "pattern": r"^zq\d+qz$", "redaction": {"method": "mask"}},
    "pair": {"type": "redact_pair", "keyPattern": "^(pin|Note|my-key|User-Agent)", "redaction": {"method": "replace"}},
    "both": {"type": "multiple", "rules": ["@email", "@ip"], "hideInner": True, "redaction": {"method": "remove"}},
}


def selector_for(payloads: list[Any], rng: random.Random) -> str:
    """A stock selector, or one for some part of the path of a marked value."""
    found = [(payload, trail) for payload in payloads for trail, leaf in leaves(payload)
             if trail[:1] != ("_meta",) and re.search(r"zq\d|^7707|^10\.1", str(leaf))]
    if not found or rng.random() < 0.4:
        return rng.choice(SELECTORS)
    (value, trail), parts = rng.choice(found), []
    in_pair = False
    for step in trail:
        value, was_in_pair = value[step], in_pair
        in_pair = isinstance(step, int) and isinstance(value, list) and len(value) == 2 and isinstance(value[0], str)
        if not was_in_pair:
            name = value[0] if in_pair else step
            parts.append(str(name) if isinstance(name, int) else "'{}'".format(name.replace("'", "''")))
    end = len(parts) if rng.random() < 0.7 else rng.randint(1, len(parts))
    parts = parts[rng.randrange(end):end]
    if len(parts) > 1 and rng.random() < 0.3:
        parts[rng.randrange(len(parts))] = rng.choice(["*", "**"])
    # Sentry Relay's selectors cannot name an empty key, or one that starts with a space.
    return "note" if "''" in parts or "' pin '" in parts else ".".join(parts)


def config_for(payloads: list[Any], rng: random.Random) -> Json:
    def rule() -> str:
        name = f"@{rng.choice(BUILT_IN.split())}{rng.choice(['', ':remove', ':replace', ':mask', ':hash'])}"
        return rng.choice([name, name, name, "@common", rng.choice(list(RULES))])

    config: Json = {}
    if rng.random() < 0.7:
        config["datascrubbingSettings"] = {
            "scrubData": rng.random() < 0.9, "scrubDefaults": rng.random() < 0.9,
            "scrubIpAddresses": rng.random() < 0.5,
            "sensitiveFields": rng.sample(["pin", "Note", "my-key", "user", "name", "data"], rng.randint(0, 2)),
            "excludeFields": [selector_for(payloads, rng) for _ in range(rng.choice([0, 0, 1]))]}
    if not config or rng.random() < 0.7:
        applications = {selector_for(payloads, rng): [rule() for _ in range(rng.randint(1, 3))]
                        for _ in range(rng.randint(1, 10))}
        config["piiConfig"] = {"rules": RULES, "applications": applications}
    return config


def forward(relay: rig.Relay, sentry: rig.Sentry, batches: list[tuple[Json, list[Case]]]) -> dict[str, bytes]:
    """Sends each batch to a new project with its config. Returns the forwarded payloads by the name of their case."""
    sentry.received.clear()
    for config, cases in batches:
        key = f"{len(sentry.projects):032x}"
        sentry.projects[key] = rig.project(features=FEATURES, **config)
        sentry.projects[key]["publicKeys"] = [{"publicKey": key, "numericId": 1}]
        for case in cases:
            relay.send(case.envelope(key), X_Sentry_Auth=f"Sentry sentry_version=7, sentry_key={key}")

    forwarded: dict[str, bytes] = {}

    def collect() -> bool:
        has_news = bool(sentry.received)
        while sentry.received:
            envelope = sentry.received.pop()[2]
            for headers, payload in envelope.items:
                if headers["type"] in CONTAINERS:
                    forwarded[json.loads(payload)["items"][0]["trace_id"]] = payload
                elif headers["type"] in ("event", "transaction", "security", "replay_event"):
                    forwarded[envelope.headers["event_id"].replace("-", "")] = payload
        return has_news

    while len(forwarded) < sum(len(cases) for _, cases in batches) and rig.until(collect, 3):
        pass
    return forwarded


def without_copies(payload: bytes) -> bytes:
    """Sentry Relay copies some fields before it scrubs. A marker that is left only in a copy counts as removed."""
    def drop(members: Json) -> Json:
        return {key: member for key, member in members.items() if key not in ("sentry_user", "sentry_tags")}
    return json.dumps(json.loads(payload, object_hook=drop)).encode()


def compare(baton: rig.Relay, peer: rig.Relay, sentry: rig.Sentry, count: int, seed: int) -> Iterator[Json]:
    """For each payload: what went in and came out, and its markers by their fate."""
    rng = random.Random(seed)
    cases = [Case.generate(number, rng) for number in range(count)]
    plain = forward(peer, sentry, [({}, cases)])
    batches = []
    for start in range(0, count, PAYLOADS_PER_CONFIG):
        batch = cases[start:start + PAYLOADS_PER_CONFIG]
        payloads = [json.loads(plain[case.name]) for case in batch if case.name in plain]
        batches.append((config_for([payload.get("items", [payload])[0] for payload in payloads], rng), batch))
    theirs, ours = forward(peer, sentry, batches), forward(baton, sentry, batches)
    for config, batch in batches:
        for case in batch:
            outputs = [forwarded.get(case.name) for forwarded in (plain, theirs, ours)]
            unscrubbed, by_peer = (case.survivors(output and without_copies(output)) for output in outputs[:2])
            by_baton = case.survivors(outputs[2])
            fates = {"removed by a rule in both": unscrubbed - by_peer - by_baton, "kept by both": by_peer & by_baton,
                     "removed by Baton alone": by_peer - by_baton,
                     "LEAKED past a rule": by_baton & unscrubbed - by_peer,
                     "LEAKED past normalisation": by_baton - unscrubbed - by_peer}
            yield {"case": case, "config": config, "fates": fates, "peer": outputs[1], "baton": outputs[2]}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("baton", type=Path)
    parser.add_argument("sentry_relay", type=Path)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--count", type=int, default=5000)
    parser.add_argument("--details", type=Path, help="a file that gets one JSON line for each marker that differs")
    arguments = parser.parse_args()

    sentry, relays = rig.Sentry().start(), []
    with tempfile.TemporaryDirectory() as folder:
        try:
            for name in ("baton", "sentry_relay"):
                binary = str(getattr(arguments, name).resolve())
                relays.append(rig.Relay(binary, Path(folder, name), sentry.url))
                relays[-1].start()
            results = list(compare(relays[0], relays[1], sentry, arguments.count, arguments.seed))
        finally:
            for relay in relays:
                relay.stop()
            sentry.stop()

    totals: Counter[str] = Counter()
    places: defaultdict[str, Counter[str]] = defaultdict(Counter)
    details = []
    for result in results:
        case = result["case"]
        totals[f"sent as {case.kind}"] += 1
        totals.update(f"payloads forwarded by {by}" for by in ("peer", "baton") if result[by])
        for fate, markers in result["fates"].items():
            totals[f"markers {fate}"] += len(markers)
            for marker in sorted(markers) if "both" not in fate else []:
                places[fate][".".join(case.place_of(marker).split(".")[:3])] += 1
                outputs = {by: json.loads(result[by] or "null") for by in ("peer", "baton")}
                details.append({"fate": fate, "marker": marker, "place": case.place_of(marker),
                                "config": result["config"], "sent": case.text.decode(), **outputs})
    for name, total in sorted(totals.items()):
        print(f"{total:8} {name}")
    for fate, counts in sorted(places.items()):
        print(f"\nMost often {fate}:", ", ".join(f"{place} ({count})" for place, count in counts.most_common(10)))
    if arguments.details:
        arguments.details.write_text("".join(json.dumps(detail) + "\n" for detail in details))
    return int(any("LEAKED" in fate for fate in places) or not totals["markers kept by both"])


if __name__ == "__main__":
    sys.exit(main())
