"""The newest SDKs and OTLP exporters through each example in `config/`, and the examples of the manual."""

import json
import os
import re
import subprocess
from pathlib import Path

import clients
import pytest
import rig
import yaml
from rig import KEY, PROJECT, until

SDKS = ["shop_app.py", "shop_app.mjs"]
EXPORTERS = ["shop_otel.py", "shop_otel.mjs"]
# For each example: the rules that act on spans and logs, and those that only errors can meet.
ACTING = {
    "sidecar": ({"personal data"}, set()),
    "edge-sentry": ({"personal data"}, {"noisy-errors"}),
    "edge-bugsink": ({"personal data"}, {"browserExtensions", "webCrawlers", "noisy-errors"}),
    "rule-set": ({"personal data", "releases", "debug-logs", "1000"}, {"overlays", "noisy-errors"}),
    "chain/inner": ({"personal data"}, set()),
}


def start_example(launch, name, admin=None, upstream=None):
    """Starts an example as it is, but on loopback."""
    folder = rig.SOURCE / "config" / name
    config = yaml.safe_load((folder / "config.yml").read_text())
    config["relay"] = {key: value for key, value in config["relay"].items() if key not in ("upstream", "host", "port")}
    config["admin"] = admin or {}
    files = {str(path.relative_to(folder)): path.read_text() for path in folder.glob("rules/*")}
    relay = launch(start=False, files=files, upstream=upstream, **config)
    assert relay.cli("config", "check", "--strict").returncode == 0
    return relay


def run_app(app, relay, release):
    clients.run(*clients.command(app), SENTRY_DSN=f"http://{KEY}@127.0.0.1:{relay.port}/{PROJECT}", SENTRY_RELEASE=release,
                OTEL_EXPORTER_OTLP_ENDPOINT=f"{relay.url}api/{PROJECT}/integration/otlp",
                OTEL_EXPORTER_OTLP_HEADERS=f"x-sentry-auth=Sentry%20sentry_key%3D{KEY}",
                OTEL_RESOURCE_ATTRIBUTES=f"service.version={release}")


@pytest.mark.parametrize("app", SDKS + EXPORTERS)
@pytest.mark.parametrize("example", ACTING)
def test_each_rule_of_each_example_acts(sentry, launch, admin, example, app):
    sentry.projects[KEY] = rig.project(datascrubbingSettings={"scrubData": True, "scrubDefaults": True},
                                       features=["organizations:ourlogs-ingestion"])
    outer = start_example(launch, "chain/outer").start() if example == "chain/inner" else None
    relay = start_example(launch, example, admin.config, outer and outer.url)
    sentry.projects[KEY]["config"]["trustedRelays"] = [relay.public_key]
    relay.start()
    run_app(app, relay, "shop@1.0")
    if example == "rule-set":
        run_app(app, relay, "shop@1.1-SNAPSHOT")

    def acting():
        return {rule["id"] for rule in json.loads(admin("/api/rules"))["rules"] if rule["hits"]}

    wanted = ACTING[example][0] | (ACTING[example][1] if app in SDKS else set())
    assert until(lambda: acting() >= wanted), acting()
    assert until(lambda: sentry.entries("span") and sentry.entries("log") and not json.loads(admin("/api/status"))["destinations"][0]["backlog_bytes"])
    text = json.dumps(sentry.items("span", "log", "event"))
    assert "hunter2" not in text
    if example == "rule-set":
        assert 2 <= len(sentry.entries("span")) <= 80
        assert not re.search("SNAPSHOT|jane@|CUST-77", text)
    else:
        assert until(lambda: len(sentry.entries("span")) == 300)


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```$", (rig.SOURCE / page).read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", ["docs/rules.md", "docs/redaction.md", "docs/traces-and-budgets.md"])
def test_the_commands_of_a_guide_print_what_it_shows(tmp_path, page):
    (tmp_path / "baton").symlink_to(Path(os.environ["BATON"]).resolve())
    printed = None
    for language, text in blocks(page):
        if language == "sh":
            result = subprocess.run(["bash", "-ec", text], cwd=tmp_path, capture_output=True, text=True, check=False,
                                    env={"PATH": f"{tmp_path}:{os.environ['PATH']}", "HOME": str(tmp_path)})
            assert (result.returncode, result.stderr) == (0, "")
            printed = result.stdout
        elif language == "text":
            assert printed == text
    assert printed


@pytest.mark.parametrize("page", ["README.md", *(f"docs/{name}.md" for name in ["rules", "scrubbing", "outages", "moving-backends", "operations"])])
def test_the_yaml_of_a_page_loads_without_a_warning(launch, page):
    examples = [yaml.safe_load(text) for language, text in blocks(page) if language == "yaml"]
    assert examples
    for example in examples:
        is_config = example.keys() & {"relay", "spool", "admin", "destinations", "tunnel"}
        relay = launch(start=False, **example) if is_config else launch(start=False, files={"rules/a.json": json.dumps(example)})
        result = relay.cli("config", "check", "--strict")
        assert result.returncode == 0, result.stderr
