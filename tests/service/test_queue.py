"""Clients that leave, start-up and shut-down. A gate in the network decides what happens when."""

import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import httpx
import openai
import pytest
from serving import bundled, gated, running, send, starting, until

from picard_diffusion.service import server as server_module


@pytest.fixture(scope="module")
def stock():
    return bundled()


@pytest.fixture
def gate(stock):
    with gated(stock.unet) as gate:
        yield gate


@pytest.mark.parametrize(("route", "window"), [("/v1/images/generations", 4), ("/generate", 1)])
def test_clients_that_leave_cost_no_further_round(stock, gate, capfd, caplog, route, window):
    with running(stock, queue=2, window=window) as service:
        gate.shut()
        with send(service, route):
            until(lambda: gate.calls)
            with send(service, route), send(service, route), send(service, route, missing=1):
                service.until_pending(3)
                with pytest.raises(openai.RateLimitError) as caught:
                    service.api.images.generate(prompt="a bag")
                assert caught.value.response.headers["Retry-After"] == "1"
            service.until_pending(1)
        until(lambda: service.metric("picard_requests_total", route=route, status="499") == 4)
        gate.open.set()
        service.until_pending(0)
        assert gate.calls == 1
        assert service.api.images.generate(prompt="a bag").data
    assert "Traceback" not in capfd.readouterr().err + caplog.text


def test_the_window_is_timed_before_the_service_is_ready(stock, gate, tmp_path):
    gate.shut()
    with starting(stock, window="auto") as (server, _, service):
        until(lambda: gate.calls)
        with pytest.raises(httpx.ConnectError):
            service.http.get("/health")
        gate.open.set()
        until(lambda: server.started)
        assert service.http.get("/health").json() == {"status": "ok", "pending": 0}
        assert list(tmp_path.glob("timings/*.json"))
        gate.calls = 0
        # The warm-up's own request: any other may be one at which the timings are renewed.
        generate = service.api.images.with_raw_response.generate
        answer = generate(prompt="a photo", extra_body={"seed": 0})
        assert gate.calls == int(answer.headers["X-Picard-Rounds"])


def test_a_signal_ends_the_warm_up(stock, gate):
    gate.shut()
    with starting(stock, window=1) as (server, thread, _):
        until(lambda: gate.calls)
        server.handle_exit(signal.SIGTERM, None)
        gate.open.set()
        until(lambda: not thread.is_alive())
        assert (gate.calls, server.started) == (1, False)


@pytest.mark.parametrize("twice", [False, True], ids=["SIGTERM", "Ctrl-C twice"])
def test_a_signal_lets_only_the_running_request_finish(stock, gate, monkeypatch, capfd, twice):
    monkeypatch.setattr(server_module, "GRACE_SECONDS", 1)
    with ExitStack() as stack:
        server, thread, service = stack.enter_context(starting(stock))
        pool = stack.enter_context(ThreadPoolExecutor(2))
        until(lambda: server.started)
        gate.shut()
        stack.enter_context(send(service, missing=1))  # A stalled upload must not keep it alive.
        first = pool.submit(service.api.images.generate, prompt="a bag", n=2)
        until(lambda: gate.calls)
        second = pool.submit(service.api.images.generate, prompt="a coat")
        service.until_pending(2)

        server.handle_exit(signal.SIGINT if twice else signal.SIGTERM, None)
        assert second.exception().status_code == 503
        assert service.http.get("/health").status_code == 503
        with pytest.raises(openai.InternalServerError, match="shutting down"):
            service.api.images.generate(prompt="a dress")
        if twice:
            server.handle_exit(signal.SIGINT, None)
            assert isinstance(first.exception(), openai.APIConnectionError)
        gate.open.set()
        assert twice or len(first.result().data) == 2
        until(lambda: not thread.is_alive())
    assert "Traceback" not in capfd.readouterr().err
