"""Traces with errors arrive whole: from real services, through kills, and across nodes."""

import http.client
import random
import signal
import subprocess
import threading
import time
import uuid

import clients
import pytest
import rig
from rig import KEY, PROJECT, streamed, until
from test_fleet import brokers, node, redis  # noqa: F401
from test_traces import PROXY, WAIT, budget, children, error_in, rules, send, weights


def test_a_python_service_calls_a_node_service(sentry, launch):
    relay = launch(relay=PROXY, files=rules() | {"rules/wait.yml": "keepTraces: {wait: 8, rules: [{id: a, hasError: true}]}"})
    dsn = f"http://{KEY}@127.0.0.1:{relay.port}/{PROJECT}"
    with subprocess.Popen(clients.command("stock_service.mjs"), env=clients.environment(SENTRY_DSN=dsn),
                          stdout=subprocess.PIPE, text=True) as stock:
        try:
            # The SDK does not trace requests to the host of its DSN, so this one has another name.
            url = f"http://localhost:{stock.stdout.readline().strip()}/"
            failed = set(clients.run(*clients.command("front_service.py"), SENTRY_DSN=dsn, STOCK_URL=url).split())
            stock.wait(30)
        finally:
            stock.kill()
    time.sleep(10)

    names = {trace_id: [span["name"] for span in sentry.entries("span") if span["trace_id"] == trace_id] for trace_id in weights(sentry)}
    assert len(failed) == 10 and names.keys() == failed
    # Each service has a segment and a child.
    assert all(len(spans) == 4 and {"checkout", "count the stock"} <= set(spans) for spans in names.values()), names


@pytest.mark.timeout(150)
def test_fifty_kills_lose_no_span_of_a_trace_with_an_error(sentry, launch):
    relay, whole, is_done = launch(relay=PROXY, files=rules()), set(), threading.Event()

    def load():
        while not is_done.wait(0.01) and len(whole) < 5000:
            trace_id = uuid.uuid4().hex
            try:
                if {relay.send(one) for one in (children(trace_id), error_in(trace_id), streamed(trace_id), streamed())} == {200}:
                    whole.add(trace_id)
            except (OSError, http.client.HTTPException):
                pass

    (client := threading.Thread(target=load)).start()
    dice = random.Random(17)
    try:
        for _ in range(50):
            time.sleep(dice.uniform(0.1, 0.6))
            relay.stop()
            relay.start("live")
    finally:
        is_done.set()
        client.join()

    def incomplete():
        kept = weights(sentry)
        return [trace_id for trace_id in whole if kept.get(trace_id) != [1, 1, 1]]

    time.sleep(WAIT)
    assert until(lambda: not incomplete(), 30) and len(whole) > 100, incomplete()


def test_with_redis_an_error_on_one_node_keeps_the_spans_on_another(sentry, launch, redis):  # noqa: F811
    first, second = (launch(relay=PROXY, files=rules(), redis={"url": redis.url}) for _ in range(2))
    traces = [uuid.uuid4().hex for _ in range(30)]
    for trace_id in traces:
        send(first, children(trace_id), streamed(trace_id), streamed())
        send(second, error_in(trace_id))
    time.sleep(WAIT + 2)
    assert weights(sentry) == {trace_id: [1, 1, 1] for trace_id in traces}


def test_with_redis_nodes_share_a_budget(sentry, launch, redis):  # noqa: F811
    period = 20
    relays = [launch(relay=PROXY, files=budget(category="error", limit=100, per=period), redis={"url": redis.url, "timeout_ms": 2000}) for _ in range(2)]
    time.sleep(period - time.time() % period + 0.1)
    end = time.time() + period - 1.5
    while time.time() < end:
        for relay in relays:
            send(relay, rig.error(message="storm"))
        time.sleep(0.04)
    time.sleep(1)
    assert 70 <= len(sentry.event_ids()) <= 100


@pytest.mark.timeout(150)
def test_on_kafka_an_error_on_one_node_keeps_the_spans_on_another_through_a_rebalance(sentry, node):  # noqa: F811
    first, second = node("both", files=rules()), node("both", files=rules())
    send(first, rig.error())
    assert until(sentry.event_ids, 40)
    traces = [uuid.uuid4().hex for _ in range(30)]
    for trace_id in traces:
        send(first, children(trace_id), streamed(trace_id), streamed())
        send(second, error_in(trace_id))
    second.stop(signal.SIGKILL)
    node("both", files=rules())
    assert until(lambda: weights(sentry) == {trace_id: [1, 1, 1] for trace_id in traces}, 60), weights(sentry)
