"""TLS, proxies, IPv6, HTTP/2 and StatsD, with every peer on loopback."""

import http.client
import select
import socket
import socketserver
import ssl
import threading
from urllib.parse import urlsplit

import h2.connection
import h2.events
import pytest
import rig
import trustme
from rig import KEY, PROJECT, error, until

PROXY = {"mode": "proxy"}
ROUTE = f"/api/{PROJECT}/envelope/?sentry_key={KEY}"


def pipe(one, other):
    """Copies bytes both ways until either side closes or falls silent."""
    while ready := select.select([one, other], [], [], 10)[0]:
        for source in ready:
            if not (data := source.recv(1 << 16)):
                return
            (other if source is one else one).sendall(data)


@pytest.fixture
def serve():
    """Serves each connection to a new loopback port with a function; returns the port."""
    servers = []

    def start(handle, host="127.0.0.1"):
        class Server(socketserver.ThreadingTCPServer):
            address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
            daemon_threads = True

            def finish_request(self, connection, _):
                handle(connection)

            def handle_error(self, *_):
                pass  # Tests fail handshakes on purpose.

        servers.append(server := Server((host, 0), None))
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        return server.server_address[1]

    yield start
    for server in servers:
        server.shutdown()
        server.server_close()


def forwarder(port, tls=None):
    """Passes connections on to a plain port, ending TLS if given a context."""

    def handle(connection):
        client = tls.wrap_socket(connection, server_side=True) if tls else connection
        with client, socket.create_connection(("127.0.0.1", port)) as server:
            pipe(client, server)

    return handle


def web_proxy(request_heads):
    """An HTTP proxy that notes the first request of each connection, and reaches loopback only."""

    def handle(client):
        head = b""
        while not head.endswith(b"\r\n\r\n") and (byte := client.recv(1)):
            head += byte
        request_heads.append(head.decode())
        method, target, _ = head.decode().split(" ", 2)
        port = urlsplit("//" + target if method == "CONNECT" else target).port
        with socket.create_connection(("127.0.0.1", port)) as server:
            if method == "CONNECT":
                client.sendall(b"HTTP/1.1 200 OK\r\n\r\n")
            else:
                server.sendall(head)
            pipe(client, server)

    return handle


def pem(blob):
    return blob.bytes().decode()


def identity(certificate):
    return {"cert.pem": pem(certificate.cert_chain_pems[0]), "key.pem": pem(certificate.private_key_pem)}


def server_context(authority, name="127.0.0.1", wants_client_certificate=False):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert(name).configure_cert(context)
    if wants_client_certificate:
        authority.configure_trust(context)
        context.verify_mode = ssl.CERT_REQUIRED
    return context


def client_context(authority):
    return ssl.create_default_context(cadata=pem(authority.cert_pem))


def post(connection, envelope):
    """The status, or None if the connection failed."""
    try:
        connection.request("POST", ROUTE, bytes(envelope))
        return connection.getresponse().status
    except OSError:
        return None
    finally:
        connection.close()


def post_over_http2(channel, scheme, envelope):
    connection = h2.connection.H2Connection()
    connection.initiate_connection()
    headers = {":method": "POST", ":scheme": scheme, ":authority": "127.0.0.1", ":path": ROUTE}
    connection.send_headers(1, headers.items())
    connection.send_data(1, bytes(envelope), end_stream=True)
    channel.sendall(connection.data_to_send())
    while data := channel.recv(1 << 16):
        for event in connection.receive_data(data):
            if isinstance(event, h2.events.ResponseReceived):
                return int(dict(event.headers)[b":status"])
    return None


def is_delivered(relay, sentry):
    envelope = error(message="boom")
    assert relay.send(envelope) == 200
    return until(lambda: envelope.headers["event_id"] in sentry.event_ids())


def start_unseen(relay):
    """Starts a Baton whose health routes, which the rig asks in plain IPv4, have a port of their own."""
    public_port, relay.port = relay.port, rig.free_port()
    relay.start(prefix=("env", "BATON_RELAY__INTERNAL_HOST=127.0.0.1", f"BATON_RELAY__INTERNAL_PORT={relay.port}"))
    return public_port


def test_the_tls_listener_reloads_its_certificate_and_keeps_the_last_good_one(sentry, launch):
    old, new = trustme.CA(), trustme.CA()
    relay = launch(start=False, tls={"cert": "cert.pem", "key": "key.pem"}, files=identity(old.issue_cert("127.0.0.1")))
    port = start_unseen(relay)

    def status_when_trusting(authority):
        connection = http.client.HTTPSConnection("127.0.0.1", port, timeout=5, context=client_context(authority))
        return post(connection, error())

    assert (status_when_trusting(old), status_when_trusting(new)) == (200, None)
    renewed = identity(new.issue_cert("127.0.0.1"))
    relay.write("cert.pem", renewed["cert.pem"])
    assert until(lambda: status_when_trusting(new) is None and "last good certificate" in relay.log())
    assert status_when_trusting(old) == 200
    relay.write("key.pem", renewed["key.pem"])
    assert until(lambda: status_when_trusting(new) == 200)
    assert status_when_trusting(old) is None
    assert until(lambda: len(sentry.event_ids()) == 3)


def test_http2_over_tls(sentry, launch):
    authority, envelope = trustme.CA(), error()
    files = identity(authority.issue_cert("127.0.0.1"))
    port = start_unseen(launch(start=False, tls={"cert": "cert.pem", "key": "key.pem"}, files=files))
    (context := client_context(authority)).set_alpn_protocols(["h2", "http/1.1"])
    with context.wrap_socket(socket.create_connection(("127.0.0.1", port), 5), server_hostname="127.0.0.1") as channel:
        assert (channel.selected_alpn_protocol(), post_over_http2(channel, "https", envelope)) == ("h2", 200)
    assert until(sentry.event_ids) == {envelope.headers["event_id"]}


def test_cleartext_http2(sentry, launch):
    envelope = error()
    with socket.create_connection(("127.0.0.1", launch().port), 5) as channel:
        assert post_over_http2(channel, "http", envelope) == 200
    assert until(sentry.event_ids) == {envelope.headers["event_id"]}


def test_an_upstream_with_a_private_ca_and_client_certificates(sentry, launch, serve):
    authority = trustme.CA()
    port = serve(forwarder(sentry.port, server_context(authority, wants_client_certificate=True)))
    relay = launch(upstream=f"https://127.0.0.1:{port}/",
                   http={"ca_cert": "ca.pem", "client_cert": "cert.pem", "client_key": "key.pem"},
                   files={"ca.pem": pem(authority.cert_pem), **identity(authority.issue_cert("baton.example"))})
    assert is_delivered(relay, sentry), relay.log()


@pytest.mark.parametrize("fault", ["unknown authority", "wrong name", "no client certificate", "plain HTTP"])
def test_the_log_names_a_failed_handshake(sentry, launch, serve, fault):
    authority = trustme.CA()
    context = server_context(trustme.CA() if fault == "unknown authority" else authority,
                             name="other.example" if fault == "wrong name" else "127.0.0.1",
                             wants_client_certificate=fault == "no client certificate")

    def answer_in_plain(connection):
        connection.recv(1 << 16)
        connection.sendall(b"HTTP/1.1 400 Bad Request\r\n\r\n")

    port = serve(answer_in_plain if fault == "plain HTTP" else forwarder(sentry.port, context))
    relay = launch(upstream=f"https://127.0.0.1:{port}/", relay=PROXY, http={"ca_cert": "ca.pem"},
                   files={"ca.pem": pem(authority.cert_pem)})
    assert relay.send(error()) == 200
    assert until(lambda: "TLS failed" in relay.log()), relay.log()
    assert not sentry.received


def test_the_log_names_a_failed_connect_and_delivery_resumes(sentry, launch):
    sentry.stop()
    relay = launch(relay=PROXY)
    assert relay.send(error()) == 200
    assert until(lambda: "connect failed" in relay.log()), relay.log()
    sentry.start()
    assert until(sentry.event_ids)


@pytest.mark.parametrize("status", [403, 503])
def test_the_log_names_a_status_and_quotes_the_answer(sentry, launch, status):
    sentry.status, sentry.reply_body = lambda _: status, b"closed for stocktaking"
    relay = launch(relay=PROXY)
    assert relay.send(error()) == 200
    assert until(lambda: f"status {status}" in relay.log()), relay.log()
    assert "closed for stocktaking" in relay.log()


@pytest.mark.parametrize("variable", ["HTTP_PROXY", "http_proxy", "HTTPS_PROXY", "https_proxy"])
@pytest.mark.parametrize("is_exempt", [False, True], ids=["proxied", "NO_PROXY"])
def test_a_web_proxy(sentry, launch, serve, variable, is_exempt):
    authority, heads, scheme = trustme.CA(), [], variable.lower().removesuffix("_proxy")
    port = serve(forwarder(sentry.port, server_context(authority) if scheme == "https" else None))
    relay = launch(start=False, upstream=f"{scheme}://127.0.0.1:{port}/", http={"ca_cert": "ca.pem"},
                   files={"ca.pem": pem(authority.cert_pem)})
    relay.start(prefix=("env", f"{variable}=http://user:secret@127.0.0.1:{serve(web_proxy(heads))}",
                        f"NO_PROXY=internal.example{', 127.0.0.0/8' if is_exempt else ''}"))
    assert is_delivered(relay, sentry), relay.log()
    expected = f"CONNECT 127.0.0.1:{port} " if scheme == "https" else f"POST http://127.0.0.1:{port}/api/"
    assert bool(heads) != is_exempt
    assert all(head.startswith(expected) and "Basic dXNlcjpzZWNyZXQ=" in head for head in heads)


def test_plain_http_needs_no_certificate_authorities(sentry, launch):
    relay = launch(start=False)
    assert is_delivered(relay.start(prefix=("env", "SSL_CERT_FILE=/dev/null", f"SSL_CERT_DIR={relay.folder}")), sentry)


def test_connections_are_kept_and_one_that_the_upstream_has_closed_costs_no_attempt(sentry, launch, serve):
    connections, forward = [], forwarder(sentry.port)
    port = serve(lambda connection: (connections.append(connection), forward(connection)))
    relay = launch(upstream=f"http://127.0.0.1:{port}/", relay=PROXY, limits={"max_concurrent_requests": 1})

    def is_drained():
        return all(row.split()[2] == "0" for row in relay.cli("queue", "show").stdout.splitlines()[2:])

    # The upstream has an envelope a moment before its connection is back in Baton's pool.
    assert all(is_delivered(relay, sentry) and until(is_drained) for _ in range(5)) and len(connections) == 1
    connections[0].shutdown(socket.SHUT_RDWR)
    assert is_delivered(relay, sentry) and len(connections) == 2 and "cannot deliver" not in relay.log()


def test_ipv6_on_both_sides(sentry, launch, serve):
    try:
        upstream_port = serve(forwarder(sentry.port), host="::1")
    except OSError:
        pytest.skip("there is no IPv6 loopback")
    port = start_unseen(launch(start=False, upstream=f"http://[::1]:{upstream_port}/", relay={"host": "::1"}))
    assert post(http.client.HTTPConnection("::1", port, timeout=5), error(user={"ip_address": "{{auto}}"})) == 200
    assert until(lambda: sentry.items("event"))[0]["user"]["ip_address"] == "::1"


@pytest.mark.parametrize(("trusted", "client"), [
    (None, "192.0.2.1"),
    ([], "127.0.0.1"),
    (["10.0.0.0/8"], "127.0.0.1"),
    (["127.0.0.1"], "10.0.0.6"),
    (["127.0.0.1", "10.0.0.0/8"], "198.51.100.7"),
])
def test_trusted_proxies_decide_the_client_address(sentry, launch, trusted, client):
    relay = launch(relay={"trusted_proxies": trusted})
    envelope = error(user={"ip_address": "{{auto}}"})
    assert relay.send(envelope, X_Forwarded_For="192.0.2.1, 198.51.100.7, 10.0.0.6") == 200
    assert until(lambda: sentry.items("event"))[0]["user"]["ip_address"] == client


def test_statsd_counts_each_item_once(sentry, launch):
    with socket.socket(type=socket.SOCK_DGRAM) as collector:
        collector.bind(("127.0.0.1", 0))
        relay = launch(metrics={"statsd": f"127.0.0.1:{collector.getsockname()[1]}", "prefix": "edge",
                                "default_tags": {"zone": "a"}, "periodic_secs": 1})
        assert all(is_delivered(relay, sentry) for _ in range(3))
        lines = []

        def reports():
            while select.select([collector], [], [], 0)[0]:
                lines.extend(collector.recv(1 << 16).decode().splitlines())
            return sum(line.startswith("edge.queue_limit_bytes:") for line in lines)

        wanted = reports() + 3
        assert until(lambda: reports() >= wanted)
    received = [line.split(":")[1] for line in lines
                if line.startswith("edge.items_received_total:") and "category:error" in line]
    assert sum(int(value.removesuffix("|c|#category")) for value in received) == 3
    assert all("zone:a" in line for line in lines)
