"""The admin listener: its guards, its page in a browser, Prometheus, and the commands that read it."""

import json
import os
import shutil
import subprocess

import pytest
import rig
import yaml
from rig import KEY, error, until

ROOT = rig.SOURCE
SUPPORT = ROOT / "integration/support"
MARKUP = '<img src=x onerror="document.title=\'taken\'">'
RULES = {"rules/shop.yml": yaml.safe_dump({
    "filterSettings": {"releases": {"releases": ["bad*"]}},
    "datascrubbingSettings": {"scrubData": True, "scrubDefaults": True},
    "sampling": {"rules": [{
        "id": 1500, "type": "trace", "samplingValue": {"type": "factor", "value": 5},
        "timeRange": {"start": "2020-01-01T00:00:00Z", "end": "2120-01-01T00:00:00Z"},
        "decayingFn": {"type": "linear", "decayedValue": 1}}]}})}


@pytest.fixture
def watched(launch):
    def make(**admin):
        port = rig.free_port()
        relay = launch(relay={"mode": "proxy"}, admin={"listen": f"127.0.0.1:{port}", **admin}, files=RULES)
        relay.admin_port = port
        return relay

    return make


def get(port, path, method="GET", **headers):
    connection = rig.http.client.HTTPConnection("127.0.0.1", port, timeout=5)
    connection.request(method, path, headers=headers)
    response = connection.getresponse()
    return response.status, response.read().decode()


def test_other_sites_and_strangers_are_refused(watched):
    port = watched().admin_port
    assert get(port, "/api/status", Origin=f"http://127.0.0.1:{port}")[0] == 200
    assert get(port, "/api/status", Host="rebound.example")[0] == 403
    assert get(port, "/api/explain", "POST", Origin="https://other.example")[0] == 403
    port = watched(token="sesame").admin_port
    given = ["", "Bearer wrong", "Bearer sesame", "Basic YW55OnNlc2FtZQ=="]
    assert [get(port, "/metrics", Authorization=value)[0] for value in given] == [401, 401, 200, 200]


def test_the_page_shows_event_text_as_text(watched):
    relay, envelope = watched(), error(message=f"{MARKUP} mail jo@example.com", release="<b>1")
    job = {"page": f"http://127.0.0.1:{relay.admin_port}/", "id": envelope.headers["event_id"],
           "ingest": f"{relay.url}api/42/envelope/?sentry_key={KEY}", "envelope": bytes(envelope).decode(),
           "chromium": shutil.which("chromium")}
    run = subprocess.run(["node", SUPPORT / "drive_page.mjs", json.dumps(job)], check=False,
                         capture_output=True, text=True, timeout=50)
    assert run.returncode == 0, run.stderr
    seen = json.loads(run.stdout)
    assert f"{MARKUP} mail [email]" in seen["tail"] and "<b>1" in seen["tail"]
    assert "delivered" in seen["found"] and MARKUP in seen["found"]
    assert "release-version" in seen["explanation"] and "now" in seen["curve"]
    assert (seen["title"], seen["injected"], seen["foreign"], seen["errors"]) == ("Baton", 0, [], [])


def test_prometheus_scrapes_it_and_accepts_the_alerts(sentry, watched, tmp_path):
    relay, port = watched(), rig.free_port()
    relay.send(error(release="bad1"))
    relay.send(error())
    assert until(sentry.event_ids)
    metrics = get(relay.admin_port, "/metrics")[1]
    subprocess.run(["promtool", "check", "metrics"], input=metrics, text=True, check=True)
    subprocess.run(["promtool", "check", "rules", ROOT / "config/monitoring/alerts.yml"], check=True)
    manual = (ROOT / "docs/operations.md").read_text()
    assert all(f"`{line.split()[2]}`" in manual for line in metrics.splitlines() if line.startswith("# TYPE"))

    job = {"job_name": "baton", "static_configs": [{"targets": [f"127.0.0.1:{relay.admin_port}"]}]}
    (tmp_path / "p.yml").write_text(yaml.safe_dump({"global": {"scrape_interval": "1s"}, "scrape_configs": [job]}))
    flags = [f"--config.file={tmp_path}/p.yml", f"--storage.tsdb.path={tmp_path}/data",
             f"--web.listen-address=127.0.0.1:{port}"]

    def received():
        try:
            rows = json.loads(get(port, "/api/v1/query?query=baton_items_received_total")[1])["data"]["result"]
        except (OSError, ValueError):
            return None
        return [row["value"][1] for row in rows]

    with subprocess.Popen(["prometheus", *flags], stderr=subprocess.DEVNULL) as server:
        try:
            assert until(received, 40) == ["2"]
        finally:
            server.kill()


def test_tail_and_status(watched):
    relay = watched()
    command = [relay.binary, "-c", relay.folder, "tail", "--fate", "delivered"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as tail:
        os.set_blocking(tail.stdout.fileno(), False)

        def printed():
            relay.send(error(release="bad1"))
            relay.send(error(message="wipe \x1b[2J"))
            return tail.stdout.read()

        text = until(printed).decode()
        tail.kill()
    assert "wipe \ufffd[2J" in text and "\x1b" not in text and "filtered" not in text
    assert "release-version" in relay.cli("status").stdout


def test_doctor_follows_an_event_and_names_the_fix(sentry, watched):
    relay, dsn = watched(), f"http://{KEY}@127.0.0.1/42"
    well = relay.cli("doctor", "--dsn", dsn)
    assert well.returncode == 0 and "was delivered" in well.stdout, well.stdout
    sentry.status = lambda _: 403
    assert "ended as refused (403)" in relay.cli("doctor", "--dsn", dsn).stdout
    sentry.stop()
    ill = relay.cli("doctor")
    assert ill.returncode == 1 and "FAIL  connect" in ill.stdout and "firewall" in ill.stdout


def test_the_page_opened_in_an_outage_says_so_has_a_past_and_fits(sentry, launch, admin, tmp_path):
    more = "redact: {find: all}\nbudgets: [{id: errors, category: error, limit: 500000, per: day}]"
    relay = launch(relay={"mode": "proxy"}, admin=admin.config, files=RULES | {"rules/plan.yml": more})
    for number in range(30):
        relay.send(error(message="payment failed", extra={"to": "jo@example.com"}, release="bad1" if number % 5 == 0 else "shop@1.4"))
        relay.send(rig.streamed(count=3))
    assert until(lambda: len(sentry.event_ids()) == 24)
    sentry.stop()
    relay.send(error(message="out of stock"))
    assert until(lambda: json.loads(admin("/api/status"))["problems"], 20)

    job = {"page": f"http://{admin.config['listen']}/", "chromium": shutil.which("chromium"), "folder": str(tmp_path),
           "sample": json.dumps({"extra": {"a_long_name" * 5: "jo@example.com " + "x" * 300}})}
    run = subprocess.run(["node", SUPPORT / "look_at_page.mjs", json.dumps(job)], capture_output=True, text=True, timeout=80, check=False)
    assert run.returncode == 0, run.stderr
    views = json.loads(run.stdout)
    assert len(views) == 4
    for view in views:
        assert (view["header"], view["overflow"], view["errors"]) == ("upstream is down", 0, [])
        assert "delivered" in view["reading"]
