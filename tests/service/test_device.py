"""The service samples on the GPU that was asked for."""

import simulated
import torch
from fastapi.testclient import TestClient

from picard_diffusion.loading.devices import claim_device
from picard_diffusion.service.app import build_app
from picard_diffusion.service.served_model import ServedModel


def test_the_sampling_thread_has_the_commands_gpu(monkeypatch):
    current = []

    def pipe(**_):
        current.append(torch.cuda.current_device())
        raise ConnectionError("That is all.")

    monkeypatch.setattr("torch.version.cuda", None)
    with simulated.gpu(count=3):
        with monkeypatch.context() as patch:
            patch.setattr("torch.cuda.is_available", lambda: True)
            claim_device("cuda:2")
        app = build_app(ServedModel(pipe), 1)
        torch.cuda.set_device("cuda:0")
        TestClient(app).post("/generate", json={"prompt": "a bag"})
    assert current == [2]
