"""Several instances act as one. BATON_KAFKA names a binary built with the `kafka` feature."""

import os
import signal
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import rig
import yaml
from rig import error, until

PROXY = {"mode": "proxy"}


@pytest.fixture
def redis():
    port = rig.free_port()
    server = subprocess.Popen(["redis-server", "--bind", "127.0.0.1", "--port", str(port), "--save", ""],
                              stdout=subprocess.DEVNULL)
    server.url = f"redis://127.0.0.1:{port}"
    time.sleep(0.5)
    yield server
    server.kill()
    server.wait()


@pytest.fixture
def brokers():
    """KAFKA_BROKERS if set (loopback only), else librdkafka's in-process cluster."""
    if address := os.environ.get("KAFKA_BROKERS"):
        yield address
        return
    from confluent_kafka import Producer

    owner = Producer({"test.mock.num.brokers": 3})
    yield ",".join(f"{broker.host}:{broker.port}" for broker in owner.list_topics(timeout=5).brokers.values())


def test_a_limit_is_shared_and_outlives_redis(sentry, launch, redis):
    files = {"rules/limit.yml": yaml.safe_dump({"throttle": [{"id": "t", "by": ["release"], "limit": 10, "window": 3600}]})}
    relays = [launch(relay=PROXY, redis={"url": redis.url}, files=files) for _ in range(3)]
    assert {relay.send(error(release="a")) for _ in range(20) for relay in relays} == {200}
    until(lambda: len(sentry.event_ids()) > 10, 2)
    assert len(sentry.event_ids()) == 10
    redis.kill()
    assert relays[0].send(envelope := error(release="b")) == 200
    assert until(lambda: envelope.headers["event_id"] in sentry.event_ids())


def test_kafka_holds_what_a_lost_node_accepted(sentry, launch, brokers):
    binary = os.environ.get("BATON_KAFKA") or pytest.skip("BATON_KAFKA names no binary")
    kafka = {"brokers": brokers, "topic": f"baton-{rig.free_port()}", "properties": {"session.timeout.ms": "6000"}}

    def node(role):
        return launch(binary=os.path.abspath(binary), relay=PROXY, queue={"kafka": kafka, "role": role})

    edge, envelopes = node("ingest"), [error(message="boom") for _ in range(500)]
    assert {edge.send(envelope) for envelope in envelopes} == {200}
    edge.stop()
    assert not sentry.received
    sentry.status = lambda _: 200 if len(sentry.received) < 100 else 503
    first = node("deliver")
    assert until(lambda: len(sentry.received) >= 100, 30)
    first.stop()
    sentry.status = lambda _: 200
    node("deliver")
    assert until(lambda: sentry.event_ids() >= {envelope.headers["event_id"] for envelope in envelopes}, 45)


@pytest.fixture
def node(launch, brokers):
    binary = os.environ.get("BATON_KAFKA") or pytest.skip("BATON_KAFKA names no binary")
    properties = {"session.timeout.ms": "6000", "heartbeat.interval.ms": "1000"}
    kafka = {"brokers": brokers, "topic": f"baton-{rig.free_port()}", "partitions": 4, "properties": properties}

    def make(role, files=None, **overrides):
        return launch(binary=os.path.abspath(binary), files=files, relay=PROXY, queue={"kafka": kafka | overrides, "role": role})

    return make


@pytest.mark.timeout(150)
def test_nodes_are_killed_and_added_under_load(sentry, node):
    edges, couriers = [node("ingest"), node("ingest")], [node("deliver"), node("deliver")]
    acknowledged, done = set(), threading.Event()

    def client(which):
        for _ in range(2500):
            try:
                if edges[which].send(envelope := error(message="boom")) == 200:
                    acknowledged.add(envelope.headers["event_id"])
            except (OSError, rig.http.client.HTTPException):
                pass
            if done.wait(0.01):
                return

    with ThreadPoolExecutor(2) as pool:
        clients = [pool.submit(client, which) for which in (0, 1)]
        try:
            assert until(sentry.event_ids, 40)
            for which, how in [(0, signal.SIGKILL), (1, signal.SIGTERM), (0, signal.SIGKILL)]:
                edges[which].stop()
                couriers[which].stop(how)
                edges[which], couriers[which] = node("ingest"), node("deliver")
                time.sleep(2)
        finally:
            done.set()
        for finished in clients:
            finished.result()
    until(lambda: acknowledged <= sentry.event_ids(), 80)
    assert len(acknowledged) > 200 and len(acknowledged - sentry.event_ids()) == 0


def test_what_kafka_cannot_take_is_not_acknowledged(node):
    huge = error()
    huge.items.append(({"type": "attachment"}, os.urandom(2_000_000)))
    assert node("ingest").send(huge) == 413
    cut_off = node("ingest", brokers=f"127.0.0.1:{rig.free_port()}")
    status, headers, _ = cut_off.request("POST", f"/api/42/envelope/?sentry_key={rig.KEY}", bytes(error()))
    assert status == 503 and headers["Retry-After"]


def test_kafka_without_the_feature_is_a_clear_error(launch):
    relay = launch(start=False, relay=PROXY, queue={"kafka": {"brokers": "127.0.0.1:1"}})
    assert "--features kafka" in relay.cli("config", "check").stderr
