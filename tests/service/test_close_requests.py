"""`fidelity` in the requests of both APIs."""

import io

import pytest
from fastapi.testclient import TestClient
from helpers import draw, use
from PIL import Image
from serving import distance, encoded, opened, running

from picard_diffusion import parallelize
from picard_diffusion.service.app import build_app
from picard_diffusion.service.served_model import ServedModel
from picard_diffusion.settings.model import Settings

ORDER = {"prompt": "a bag", "seed": 1, "steps": 30}


def interpolated(answer):
    return int(answer.headers["X-Picard-Interpolated"])


def test_a_request_interpolates_on_every_route_when_it_asks_to(stock):
    expected = draw(
        parallelize(stock, window=1, fidelity="close"), *ORDER.values(), output_type="pil"
    )
    close = ORDER | {"fidelity": "close"}
    with running(stock, window=1) as service:
        images = service.api.images.with_raw_response
        generated = images.generate(prompt="a bag", extra_body=close)
        edited = images.edit(prompt="a bag", image=encoded(expected.images[0]), extra_body=close)
        plain = service.http.post("/generate", json=close)
        unasked = service.http.post("/generate", json=ORDER)
        total = service.metric("picard_interpolated_total")
    assert distance(opened(generated.parse().data[0]), expected.images[0]) == 0
    assert distance(Image.open(io.BytesIO(plain.content)), expected.images[0]) == 0
    assert interpolated(generated) == interpolated(plain) == expected.report.interpolated > 0
    assert interpolated(edited) > 0 == interpolated(unasked)
    assert total == sum(map(interpolated, (generated, edited, plain)))


@pytest.mark.parametrize("source", ["settings", "pipeline"])
def test_a_service_interpolates_by_default_unless_a_request_says_same(stock, source):
    close = {"fidelity": "close"}
    served = (
        ServedModel(parallelize(stock, window=1), Settings(**close))
        if source == "settings"
        else ServedModel(parallelize(stock, window=1, **close))
    )
    client = TestClient(build_app(served, 1))
    assert interpolated(client.post("/generate", json=ORDER)) > 0
    assert interpolated(client.post("/generate", json=ORDER | {"fidelity": "same"})) == 0


@pytest.mark.parametrize(
    ("fidelity", "message"), [("high", "'same' or 'close'"), ("close", "started with a depth")]
)
def test_a_fidelity_that_cannot_be_served_is_refused(stock, fidelity, message):
    client = TestClient(build_app(ServedModel(parallelize(use(stock, "Picard"), depth=4)), 1))
    theirs, plain = (
        client.post(route, json=ORDER | {"fidelity": fidelity})
        for route in ("/v1/images/generations", "/generate")
    )
    assert (theirs.status_code, plain.status_code) == (400, 422)
    assert theirs.json()["error"]["param"] == "fidelity"
    assert message in theirs.json()["error"]["message"]
    assert message in plain.json()["detail"]
