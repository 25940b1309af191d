"""Clients that stall, and web pages that call the service."""

import socket
import threading
from contextlib import ExitStack, suppress

import httpx
import pytest
from serving import bundled, gated, running, send, starting, until

from picard_diffusion.service import links, stalls

PAGE = "http://localhost:5173"


@pytest.fixture(scope="module")
def stock():
    return bundled()


def connect(service, first_bytes):
    connection = socket.socket()
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
    connection.connect(("127.0.0.1", httpx.URL(service.url).port))
    connection.sendall(first_bytes)
    return connection


def trickle(connection, stop):
    with suppress(OSError):
        while not stop.wait(0.01):
            connection.sendall(b"a")


def test_every_kind_of_stall_is_closed_and_a_waiting_client_is_not(stock, monkeypatch, caplog):
    monkeypatch.setattr(stalls, "STALL_SECONDS", 0.5)
    monkeypatch.setattr(stalls, "LEAST_BYTES", 2**20)
    monkeypatch.setattr(links.LinkedImages, "get", lambda *_: bytes(2**25))
    with ExitStack() as stack:
        server, _, service = stack.enter_context(starting(stock, window=1))
        gate = stack.enter_context(gated(stock.unet))
        until(lambda: server.started)
        gate.shut()
        patient = stack.enter_context(send(service, steps=2))
        until(lambda: gate.calls)
        stalled = [
            connect(service, b""),
            connect(service, b"GET /health HTTP/1.1\r\nHo"),
            send(service, missing=1),
            connect(service, b"GET /v1/images/files/a.png HTTP/1.1\r\nHost: here\r\n\r\n"),
            send(service, missing=100_000),
        ]
        for connection in stalled:
            stack.enter_context(connection).settimeout(60)
        stack.callback((stop := threading.Event()).set)
        threading.Thread(target=trickle, args=[stalled[-1], stop]).start()

        assert stalled[3].recv(12) == b"HTTP/1.1 200"
        until(lambda: len(server.server_state.connections) == 1)
        for connection in stalled:
            with suppress(ConnectionResetError):
                assert len(b"".join(iter(lambda c=connection: c.recv(2**20), b""))) < 2**25
        gate.open.set()
        assert patient.recv(12) == b"HTTP/1.1 200"
    assert "Traceback" not in caplog.text


def test_a_slow_upload_that_keeps_coming_is_not_closed(stock, monkeypatch):
    """The client sends after each of the service's looks, for twice as many as a stall gets."""
    looked, look = threading.Semaphore(0), stalls.WatchedConnection._look
    monkeypatch.setattr(stalls, "STALL_SECONDS", 1.5)
    monkeypatch.setattr(stalls.WatchedConnection, "_look", lambda c: look(c) or looked.release())
    with running(stock, window=1) as service, send(service, missing=60 * 1024, steps=1) as client:
        for _ in range(60):
            assert looked.acquire(timeout=60)
            client.sendall(b" " * 1024)
        assert client.recv(12) == b"HTTP/1.1 200"


@pytest.mark.parametrize("origins", [[], [PAGE]])
def test_only_a_named_page_may_read_answers(stock, origins):
    asking = {
        "Authorization": "",  # Browsers ask without the key.
        "Access-Control-Request-Method": "DELETE",
        "Access-Control-Request-Headers": "authorization,x-stainless-os",
    }
    with running(stock, window=1, origins=origins) as service:
        for page in (PAGE, "http://localhost:5174"):
            http, origin = service.http, {"Origin": page}
            answers = [
                http.options("/v1/videos/an-id", headers=origin | asking),
                http.get("/v1/models", headers=origin | {"Authorization": ""}),
                http.post("/generate", json={"prompt": "a", "steps": 1}, headers=origin),
            ]
            allowed = [answer.headers.get("Access-Control-Allow-Origin") for answer in answers]
            assert allowed == [page if page in origins else None] * 3
            assert answers[0].is_success == (page in origins)
