"""What delivery makes of each answer, and what the queue makes of each fault."""

import json
import random
import resource
import shutil
import signal
import struct
import time

import pytest
import rig
import yaml
from rig import KEY, error, project, transaction, until
from test_books import Books, logs, quantities, sampling, session, with_attachment

PROXY = {"mode": "proxy"}
OTHER_KEY = "b" * 32
BAD_RELEASES = {"releases": {"releases": ["bad*"]}}


@pytest.fixture
def books():
    return Books()


@pytest.fixture
def watched(launch, books):
    """A relay that retries soon, and whose metrics `books` reads."""
    def make(mode="proxy", http=None, **options):
        return launch(relay={"mode": mode}, admin=books.config, http={"retry_delay": 0, **(http or {})}, **options)

    return make


def send_errors(relay, count=1, **fields):
    envelopes = [error(**fields) for _ in range(count)]
    assert {relay.send(envelope) for envelope in envelopes} == {200}
    return [envelope.headers["event_id"] for envelope in envelopes]


def send_as_other(relay, envelope):
    assert relay.request("POST", f"/api/43/envelope/?sentry_key={OTHER_KEY}", bytes(envelope))[0] == 200
    return envelope.headers["event_id"]


def arrive(sentry, ids):
    return until(lambda: set(ids) <= sentry.event_ids())


def exported(relay, *arguments):
    return [json.loads(line) for line in relay.cli("queue", "export", *arguments).stdout.splitlines()]


def shown(relay):
    """The records in each stream that has any."""
    rows = [line.split() for line in relay.cli("queue", "show").stdout.splitlines()[2:]]
    return {row[0]: int(row[2]) for row in rows if row[2] != "0"}


@pytest.mark.parametrize("status", [302, 307, 407, 408, 500, 503])
def test_a_passing_fault_is_retried_and_no_redirect_to_another_host_is_followed(sentry, watched, books, status):
    elsewhere, answers = rig.Sentry().start(), [status, status]
    sentry.status = lambda _: answers.pop() if answers else 200
    sentry.reply_headers = {"Location": f"http://localhost:{elsewhere.port}/api/42/envelope/"}
    try:
        ids = send_errors(watched())
        assert until(lambda: books.fates() == {"delivered": 1})
        assert arrive(sentry, ids) and not answers and not elsewhere.received
    finally:
        elsewhere.stop()


def test_what_fails_for_too_long_expires(sentry, watched, books):
    sentry.status = lambda _: 503
    relay = watched(spool={"envelopes": {"max_envelope_delay_secs": 1}})
    send_errors(relay)
    assert until(lambda: books.fates() == {"expired": 1})
    assert "too_old" in relay.log()


@pytest.mark.parametrize("status", [400, 415])
def test_a_backend_that_reads_no_zstd_gets_gzip(sentry, watched, books, monkeypatch, status):
    encodings, decode = [], rig.decode
    monkeypatch.setattr(rig, "decode", lambda body, encoding: encodings.append(encoding) or decode(body, encoding))
    sentry.status = lambda _: status if encodings[-1] == "zstd" else 200
    relay = watched()
    for count in (1, 2, 3):
        send_errors(relay)
        assert until(lambda count=count: books.fates() == {"delivered": count})
    assert encodings == ["zstd", "gzip", "gzip", "gzip"]


def test_a_limit_on_a_200_is_learned_and_told_to_the_sdk(sentry, watched):
    sentry.reply_headers = {"X-Sentry-Rate-Limits": "60:error:key"}
    relay = watched()
    assert until(lambda: relay.send(error()) == 429)
    assert relay.send(wanted := transaction()) == 200 and arrive(sentry, [wanted.headers["event_id"]])


def test_a_429_drops_by_default(sentry, watched, books):
    sentry.status, sentry.reply_headers = lambda _: 429, {"X-Sentry-Rate-Limits": "60:error:key"}
    relay = watched()
    send_errors(relay)
    assert until(lambda: books.fates() == {"rate_limited": 1} and books.is_drained())
    assert relay.send(error()) == 429 and shown(relay).keys() <= {"urgent", "bulk"}


def test_a_429_on_hold_keeps_only_what_is_limited(sentry, watched, books):
    def answer(_):
        sentry.reply_headers = {} if refused else {"X-Sentry-Rate-Limits": "1:attachment:key"}
        refused.append(True)
        return 429 if len(refused) == 1 else 200

    refused, sentry.status = [], answer
    assert watched(http={"on_rate_limit": "hold"}).send(with_attachment(error(), b"content")) == 200
    assert until(lambda: books.fates(category="attachment") == {"delivered": 7})
    assert [payload for _, _, envelope in sentry.received for _, payload in envelope.items] == [b"content"]
    assert books.fates() == {"delivered": 1}


@pytest.mark.parametrize("limited", ["attachment", "log_item", "transaction"])
def test_a_429_settles_what_it_does_not_name_as_delivered(sentry, watched, books, limited):
    sentry.status, sentry.reply_headers = lambda _: 429, {"X-Sentry-Rate-Limits": f"60:{limited}:key"}
    sent = {"attachment": with_attachment(transaction(), b"content"), "log_item": logs(3), "transaction": transaction()}
    assert watched().send(sent[limited]) == 200
    assert until(lambda: books.total("items_settled_total", fate="rate_limited") and books.is_drained())
    assert books.sums("items_settled_total") == books.sums("items_received_total")
    taken = quantities([transaction()] if limited == "attachment" else [])
    assert books.sums("items_settled_total", fate="delivered") == taken


def test_a_refusal_is_kept_and_can_be_replayed(sentry, watched, books):
    sentry.status, sentry.reply_body = lambda _: 403, b"no such key"
    relay = watched()
    ids = send_errors(relay, 3)
    assert until(lambda: shown(relay) == {"dead": 3}) and books.fates() == {"refused": 3}
    assert "403" in relay.log() and "no such key" in relay.log()
    letters = exported(relay)
    assert sorted(letter["items"][0]["payload"]["event_id"] for letter in letters) == sorted(ids)
    assert all("no such key" in letter["note"] for letter in letters)
    relay.stop(signal.SIGTERM)
    assert "3 dead letters" in relay.cli("queue", "replay").stdout and shown(relay) == {"urgent": 3}
    sentry.status = lambda _: 200
    relay.start()
    assert arrive(sentry, ids)


def test_purge_asks_first_and_empties_one_stream(sentry, watched):
    sentry.stop()
    relay = watched()
    send_errors(relay, 2)
    relay.send(transaction())
    relay.stop()
    assert relay.cli("queue", "purge", "urgent").returncode != 0 and shown(relay) == {"urgent": 2, "bulk": 1}
    assert relay.cli("queue", "purge", "urgent", "--yes").returncode == 0 and shown(relay) == {"bulk": 1}
    assert exported(relay, "bulk")[0]["items"][0]["headers"]["type"] == "transaction"


@pytest.mark.parametrize("is_restarted", [False, True], ids=["running", "restarted"])
def test_a_run_of_refusals_pours_no_backlog_away(sentry, watched, books, is_restarted):
    relay = watched()
    assert arrive(sentry, send_errors(relay)) and until(lambda: not shown(relay))
    sentry.stop()
    ids = send_errors(relay, 150)
    if is_restarted:
        relay.stop()
        relay.start()
    sentry.status = lambda _: 404
    sentry.start()
    assert until(lambda: books.total("destination_errors_total", step="status") > 102)
    assert until(lambda: books.fates()["refused"] == 100)
    sentry.status = lambda _: 200
    # A refusal that is still under way counts anew after the first success.
    assert until(lambda: books.fates()["refused"] + len(sentry.event_ids() & set(ids)) == 150)
    assert sentry.event_ids() & set(ids)


@pytest.mark.parametrize("status", [403, 500])
def test_a_project_that_fails_holds_up_no_other(sentry, launch, status):
    relay = launch(relay=PROXY)
    assert arrive(sentry, send_errors(relay))
    sentry.status = lambda envelope: status if KEY in envelope.headers.get("dsn", "") else 200
    send_errors(relay, 300)
    assert arrive(sentry, [send_as_other(relay, error()), send_as_other(relay, transaction())])


def test_buckets_survive_a_kill(sentry, watched):
    def sessions():
        buckets = [bucket for batch in sentry.items("metric_buckets") for bucket in batch]
        return sum(bucket["value"] for bucket in buckets if bucket["name"] == "c:sessions/session@none")

    sentry.projects[KEY] = project(sessionMetrics={"version": 3})
    relay = watched("managed", aggregator={"initial_delay": 3600})
    assert arrive(sentry, send_errors(relay))
    assert {relay.send(session()) for _ in range(20)} == {200}
    relay.stop()
    assert shown(relay)["buckets"] == 20 and not sessions()
    relay.write("config.yml", (relay.folder / "config.yml").read_text().replace("3600", "0"))
    relay.start()
    assert until(sessions) == 20


def test_a_pending_key_holds_up_no_other_and_waits_through_a_kill(sentry, watched, monkeypatch):
    def reply_with_pending(*arguments):
        reply = control_reply(*arguments)
        if pending & reply.get("configs", {}).keys():
            del reply["configs"][OTHER_KEY]
            reply["pending"] = [OTHER_KEY]
        return reply

    pending, control_reply = {OTHER_KEY}, rig.control_reply
    monkeypatch.setattr(rig, "control_reply", reply_with_pending)
    sentry.projects[OTHER_KEY] = project(filterSettings=BAD_RELEASES) | {
        "projectId": 43, "publicKeys": [{"publicKey": OTHER_KEY}]}
    relay = watched("managed")
    bad, good = (send_as_other(relay, error(release=release)) for release in ("bad1", "good"))
    assert arrive(sentry, send_errors(relay, 5)) and good not in sentry.event_ids()
    assert until(lambda: shown(relay) == {"waiting": 2})
    relay.stop()
    pending.clear()
    relay.start()
    assert arrive(sentry, [good]) and until(lambda: "waiting" not in shown(relay))
    assert bad not in sentry.event_ids()


@pytest.fixture
def killed(sentry, watched):
    """A killed relay with five errors queued: their ids, their segment, and where in it each frame begins."""
    sentry.stop()
    relay = watched()
    ids = send_errors(relay, 5)
    relay.stop()
    sentry.start()
    (segment,), starts = (relay.folder / "data").glob("urgent-*.log"), [16]
    for _ in ids[1:]:
        starts.append(starts[-1] + 24 + struct.unpack_from("<I", segment.read_bytes(), starts[-1] + 4)[0])
    return relay, ids, segment, starts


@pytest.mark.parametrize("at", [5, 100], ids=["length", "payload"])
def test_a_damaged_record_costs_only_itself(sentry, books, killed, at):
    relay, ids, segment, starts = killed
    content = bytearray(segment.read_bytes())
    content[starts[2] + at] ^= 0xFF
    segment.write_bytes(content)
    relay.start()
    assert until(books.is_drained) and sentry.event_ids() == set(ids) - {ids[2]}
    assert books.total("queue_damaged_total") == 1 and "damaged" in relay.log()


def test_a_torn_tail_is_cut_off(sentry, books, killed):
    relay, ids, segment, starts = killed
    segment.write_bytes(segment.read_bytes()[: starts[4] + 60])
    later = send_errors(relay.start())
    assert until(books.is_drained) and sentry.event_ids() == {*ids[:4], *later}
    assert books.total("queue_damaged_total") == 0 and "half-written" in relay.log()


def test_a_disk_that_takes_no_writes_yields_no_200_and_baton_recovers(sentry, watched, books):
    relay = watched(start=False).start(prefix=("sh", "-c", 'trap "" XFSZ; exec "$@"', "sh"))
    assert arrive(sentry, send_errors(relay))
    before = resource.prlimit(relay.process.pid, resource.RLIMIT_FSIZE)
    resource.prlimit(relay.process.pid, resource.RLIMIT_FSIZE, (0, before[1]))
    assert [relay.send(error()) for _ in range(3)] == [503] * 3
    resource.prlimit(relay.process.pid, resource.RLIMIT_FSIZE, before)
    assert until(lambda: relay.request("GET", "/api/relay/healthcheck/ready/")[0] == 200)
    assert arrive(sentry, send_errors(relay)) and until(lambda: books.fates() == {"delivered": 2, "refused": 3})


def test_a_second_process_is_kept_out_of_the_queue(watched, launch):
    first = watched()
    result = launch(start=False, relay=PROXY, queue={"path": str(first.folder / "data")}).cli("run")
    assert result.returncode != 0 and "in use" in result.stderr


def test_with_nowhere_to_write_it_does_not_start(launch):
    result = launch(start=False, relay=PROXY, files={"file": ""}, queue={"path": "file/queue"}).cli("run")
    assert result.returncode != 0 and "`queue.path`" in result.stderr and "`queue.storage: memory`" in result.stderr


def test_a_mirror_past_its_share_expires_alone(sentry, watched, books):
    mirror, dice, ids = rig.Sentry(), random.Random(1), []
    relay = watched(spool={"envelopes": {"max_disk_size": "2MB"}},
                    destinations=[{"name": "mirror", "dsn": f"http://{'a' * 32}@127.0.0.1:{mirror.port}/7"}])
    small = send_errors(relay)
    for _ in range(30):
        envelope = with_attachment(transaction(), dice.randbytes(100_000))
        assert relay.send(envelope) == 200
        ids.append(envelope.headers["event_id"])
        assert arrive(sentry, ids)
        assert until(lambda: books.total("queue_size_bytes") < 1_300_000)
    try:
        mirror.start()
        assert until(books.is_drained)
    finally:
        mirror.stop()
    kept = len(mirror.items("transaction"))
    assert books.fates(category="transaction") == {"delivered": 30}
    assert books.fates("mirror", "transaction")["expired"] == 30 - kept >= 15
    # Only the stream that takes the room gives way.
    assert set(small) <= mirror.event_ids()


def test_a_file_gets_what_its_condition_picks_scrubbed(sentry, watched, books):
    condition = {"op": "eq", "name": "event.release", "value": "wanted"}
    relay = watched(destinations=[{"name": "archive", "file": "out/archive.jsonl", "condition": condition}],
                    files={"rules/pii.yml": "piiConfig: {applications: {$string: ['@email:replace']}}"})
    ids = send_errors(relay, release="wanted", extra={"to": "jane@example.com"}) + send_errors(relay)
    assert arrive(sentry, ids) and until(lambda: books.fates("archive") == {"delivered": 1, "filtered": 1})
    event = json.loads((relay.folder / "out/archive.jsonl").read_text())["items"][0]["payload"]
    assert (event["event_id"], event["extra"]) == (ids[0], {"to": "[email]"})


def test_local_sampling_before_a_sampling_hop_keeps_the_product_of_the_rates(sentry, watched, launch, books):
    sentry.projects[KEY] = project(sampling=sampling(0.4), transactionMetrics={"version": 6},
                                   metricExtraction={"version": 4})
    hop, edge_books, dice = watched("managed"), Books(), random.Random(1)
    edge = launch(relay=PROXY, upstream=hop.url, admin=edge_books.config,
                  files={"rules/rate.yml": yaml.safe_dump({"sampling": sampling(0.5)})})
    assert {edge.send(transaction(dice.randbytes(16).hex())) for _ in range(600)} == {200}
    assert until(edge_books.is_drained) and until(lambda: not books.total("items_queued", category="transaction"))
    # 120 are expected, with a deviation of 10. Hops that drew the same number would keep 240.
    assert 90 <= len(sentry.items("transaction")) <= 150


@pytest.mark.parametrize("rule", [
    {"filterSettings": {"releases": {"releases": ["bad*"], "dryRun": True}}},
    {"dryRun": True, "sampling": sampling(0.0)},
    {"throttle": [{"id": "one", "by": ["key"], "limit": 1, "window": 60, "categories": ["transaction"],
                   "dryRun": True}]},
], ids=["filter", "sampling", "throttle"])
def test_a_dry_run_counts_and_drops_nothing(sentry, watched, books, rule):
    relay = watched(files={"rules/trial.yml": yaml.safe_dump(rule)})
    assert {relay.send(transaction(release="bad1")) for _ in range(4)} == {200}
    assert until(lambda: books.fates(category="transaction") == {"delivered": 4})
    assert books.total("rule_hits_total") == (3 if "throttle" in rule else 4)
    assert {float(envelope.headers["trace"]["sample_rate"]) for _, _, envelope in sentry.received} == {1.0}


def filters_bad_releases(relay, books):
    before = books.fates()["filtered"]
    send_errors(relay, release="bad1")
    return books.fates()["filtered"] > before


def test_sighup_reloads_static_configs(watched, books):
    relay = watched("static", cache={"file_interval": 3600}, files={"projects/42.json": json.dumps(project())})
    relay.write("projects/42.json", json.dumps(project(filterSettings=BAD_RELEASES)))
    assert not filters_bad_releases(relay, books)
    relay.process.send_signal(signal.SIGHUP)
    assert until(lambda: filters_bad_releases(relay, books))


def test_rules_follow_the_links_of_a_config_map(watched, books):
    def publish(version, rules):
        relay.write(f"rules/..{version}/rules.yml", yaml.safe_dump(rules))
        (folder / "..data_tmp").symlink_to(f"..{version}")
        (folder / "..data_tmp").replace(folder / "..data")

    relay = watched(start=False)
    folder = relay.folder / "rules"
    publish(1, {"filterSettings": BAD_RELEASES})
    (folder / "rules.yml").symlink_to("..data/rules.yml")
    assert filters_bad_releases(relay.start(), books)
    assert [rule.partition("#")[0] for rule in books.sums("rule_hits_total", "rule")] == ["rules/rules.yml"]
    publish(2, {})
    shutil.rmtree(folder / "..1")
    assert until(lambda: time.sleep(0.1) or not filters_bad_releases(relay, books))
