"""Baton in front of a real Bugsink, on SQLite and loopback."""

import json
import random
import socket
import sqlite3
import subprocess
import sys
import threading
import time
import urllib.request
from contextlib import closing
from pathlib import Path

import clients
import pytest
import rig
import yaml
from rig import until
from test_drop_in import differences
from test_on_call import edit

SCRIPTS = Path(sys.executable).parent
MANAGE = str(SCRIPTS / "bugsink-manage")
RULES = {"rules/shop.yml": yaml.safe_dump({
    "filterSettings": {"errorMessages": {"patterns": ["*noise*"]}},
    "piiConfig": {"applications": {"$string": ["@email:replace"]}},
    "datascrubbingSettings": {"scrubData": True, "scrubDefaults": True},
})}
PROJECTS = ["python", "node", "csp", "store", "mirror", "limits", "direct", "relayed", "moved"]


class Bugsink:
    """A new installation with one project for each test."""

    def __init__(self, folder):
        self.folder, self.port = folder, rig.free_port()
        self.url = f"http://127.0.0.1:{self.port}/"
        clients.run(str(SCRIPTS / "bugsink-create-conf"), "--template=local", "--host=127.0.0.1",
                    f"--port={self.port}", folder=folder)
        with open(folder / "bugsink_conf.py", "a") as settings:
            print(f"\nBUGSINK.update(PHONEHOME=False, INGEST_STORE_BASE_DIR={str(folder / 'ingest')!r})", file=settings)
        clients.run(MANAGE, "migrate", folder=folder)
        create = f"from projects.models import Project\nfor name in {PROJECTS}: Project.objects.create(name=name)"
        clients.run(MANAGE, "shell", "-c", create, folder=folder)

    def is_listening(self):
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0

    def query(self, statement, *values):
        with closing(sqlite3.connect(self.folder / "db.sqlite3")) as database:
            return database.execute(statement, values).fetchall()

    def project(self, name):
        """Its id and its key."""
        return self.query("SELECT id, sentry_key FROM projects_project WHERE name = ?", name)[0]

    def dsn(self, name, port):
        project_id, key = self.project(name)
        return f"http://{key}@127.0.0.1:{port}/{project_id}"

    def events(self, name):
        rows = self.query("SELECT data FROM events_event WHERE project_id = ?", self.project(name)[0])
        return [json.loads(data) for data, in rows]


@pytest.fixture(scope="module")
def bugsink(tmp_path_factory):
    backend = Bugsink(tmp_path_factory.mktemp("bugsink"))
    with open(backend.folder / "log", "wb") as log:
        server = subprocess.Popen([MANAGE, "runserver", f"127.0.0.1:{backend.port}", "--noreload"],
                                  cwd=backend.folder, env=clients.environment(), stdout=log, stderr=log)
    try:
        assert until(backend.is_listening, 30), (backend.folder / "log").read_text()
        yield backend
    finally:
        server.kill()
        server.wait()


@pytest.fixture
def relay(bugsink, launch):
    return launch(upstream=bugsink.url, relay={"mode": "proxy"}, files=RULES)


@pytest.mark.parametrize(("name", "app"), [("python", clients.PYTHON_APP), ("node", (*clients.NODE_APP, "stream"))],
                         ids=["python", "node"])
def test_errors_are_stored_scrubbed_and_noise_is_not(bugsink, relay, name, app):
    clients.run(*app, SENTRY_DSN=bugsink.dsn(name, relay.port))
    assert until(lambda: bugsink.events(name), 20), relay.log()
    assert not until(lambda: len(bugsink.events(name)) > 1, 1.5)
    event, = bugsink.events(name)
    assert event["exception"]["values"][-1]["value"] == "payment failed"
    assert (event["extra"]["note"], event["extra"]["password"]) == ("mail [email] today", "[Filtered]")
    assert relay.log() == "", "Bugsink refused something"


def test_a_csp_report_is_stored(bugsink, relay):
    project_id, key = bugsink.project("csp")
    report = {"document-uri": "https://shop.example/cart", "blocked-uri": "https://ads.example/track.js",
              "effective-directive": "script-src", "violated-directive": "script-src",
              "original-policy": "script-src 'self'", "disposition": "enforce", "status-code": 200}
    body, headers = json.dumps({"csp-report": report}).encode(), {"Content-Type": "application/csp-report"}
    assert relay.request("POST", f"/api/{project_id}/security/?sentry_key={key}", body, headers)[0] == 200
    assert "ads.example" in json.dumps(until(lambda: bugsink.events("csp"), 20)), relay.log()


def test_an_old_client_that_sends_no_event_id_is_stored(bugsink, relay):
    project_id, key = bugsink.project("store")
    body = json.dumps({"message": "mail jane@example.com today"}).encode()
    assert relay.request("POST", f"/api/{project_id}/store/?sentry_key={key}", body)[0] == 200
    assert "mail [email] today" in json.dumps(until(lambda: bugsink.events("store"), 20)), relay.log()


def test_bugsink_as_a_mirror_of_sentry(bugsink, sentry, launch):
    relay = launch(destinations=[{"name": "bugsink", "dsn": bugsink.dsn("mirror", bugsink.port)}])
    envelope = rig.error(message="boom", platform="python")
    assert relay.send(envelope) == 200
    event, = until(lambda: bugsink.events("mirror"), 20)
    assert until(sentry.event_ids) == {event["event_id"]} == {envelope.headers["event_id"]}


def test_sdks_learn_that_bugsink_wants_no_transactions(bugsink, relay):
    project_id, key = bugsink.project("limits")

    def send(envelope):
        return relay.request("POST", f"/api/{project_id}/envelope/?sentry_key={key}", bytes(envelope))

    assert until(lambda: send(rig.transaction())[0] == 429), relay.log()
    assert "transaction" in send(rig.transaction())[1]["X-Sentry-Rate-Limits"]
    assert send(rig.error(message="boom"))[0] == 200
    assert until(lambda: bugsink.events("limits"), 20), relay.log()


def test_managed_mode_names_the_fix(bugsink, launch):
    relay = launch(start=False, upstream=bugsink.url).start(wait_for="live")
    assert until(lambda: "relay.mode: proxy" in relay.log()), relay.log()



def varied_event(number, dice):
    frame = {"filename": "shop/cart.py", "abs_path": "C:\\shop\\cart.py", "function": "add", "lineno": number + 1, "vars": {"n": 1.5}}
    fields = {
        "platform": dice.choice(["python", "javascript", "node", "java", "php"]),
        "level": dice.choice(["fatal", "warning", "info"]),
        "release": dice.choice(["shop@1.0", "feature/basket@1a2b"]),
        "environment": dice.choice(["prod", "review/basket"]),
        "server_name": "web-1",
        "tags": dice.choice([{"ratio": 0.75, "on": True, "my tag": "x"}, {"a": "b"}]),
        "user": dice.choice([{"id": 7}, {"username": "jo", "plan": "gold"}]),
        "request": {"url": "https://shop.example/a?b=1#c", "method": "get", "headers": {"user-agent": "curl/8.1", "Cookie": "theme=dark"}},
        "breadcrumbs": dice.choice([[{"message": "click"}], {"values": [{"category": "http", "data": {"status": 200}}]}]),
        "contexts": {"os": {"name": "Linux"}, "own": {"deep": [1, {"a": None}]}},
        "exception": {"values": [{"type": "KeyError", "value": "größe", "stacktrace": {"frames": [frame]}}]},
        "logentry": {"message": "no %s", "params": ["stock"]},
        "fingerprint": ["{{ default }}", str(number)],
        "transaction": "/cart/123",
        "extra": {"password": "hunter2", "big": 2**53},
    }
    return rig.error(message=f"event {number}", **{name: value for name, value in fields.items() if name == "platform" or dice.random() < 0.6})


def test_what_is_stored_differs_only_in_what_was_scrubbed(bugsink, launch):
    relay = launch(upstream=bugsink.url, relay={"mode": "proxy"},
                   files={"rules/a.yml": "datascrubbingSettings: {scrubData: true, scrubDefaults: true}"})
    dice = random.Random(15)
    envelopes = [varied_event(number, dice) for number in range(50)]
    for name, port in [("direct", bugsink.port), ("relayed", relay.port)]:
        project_id, key = bugsink.project(name)
        for envelope in envelopes:
            urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
                f"http://127.0.0.1:{port}/api/{project_id}/envelope/?sentry_key={key}", bytes(envelope)).close()
    assert until(lambda: len(bugsink.events("relayed")) == len(bugsink.events("direct")) == 50, 60), relay.log()

    direct, relayed = ({event["event_id"]: event for event in bugsink.events(name)} for name in ("direct", "relayed"))
    places = {line.split(":")[0].split(".", 2)[2] for line in differences(direct, relayed)}
    assert places == {"extra.password", "_meta"}


@pytest.mark.timeout(150)
def test_a_move_from_sentry_by_the_manuals_steps_loses_nothing(bugsink, sentry, launch, admin):
    relay, answers, is_done = launch(relay={"mode": "proxy"}, admin=admin.config), {}, threading.Event()
    dsn = bugsink.dsn("moved", bugsink.port)

    def load():
        while not is_done.wait(0.15) and len(answers) < 400:
            envelope = rig.error(message="boom", platform="python")
            answers[envelope.headers["event_id"]] = relay.send(envelope)

    def moved():
        return {event["event_id"] for event in bugsink.events("moved")}

    def backlogs():
        return {one["name"]: one["backlog_bytes"] for one in json.loads(admin("/api/status"))["destinations"]}

    (client := threading.Thread(target=load)).start()
    try:
        assert until(sentry.event_ids)
        edit(relay, destinations=[{"name": "new", "dsn": dsn}])
        assert until(moved, 20) and until(lambda: backlogs()["new"] == 0, 20)
        edit(relay, relay={"upstream": bugsink.url, "key_map": {rig.KEY: dsn}}, destinations=[])
        assert until(lambda: "new" not in backlogs())
        time.sleep(2)
    finally:
        is_done.set()
        client.join()
    assert set(answers.values()) == {200}
    assert until(lambda: sentry.event_ids() | moved() == set(answers), 30), relay.log()
    assert moved() - sentry.event_ids()
