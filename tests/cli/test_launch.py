"""`--devices`: real worker processes, and the checks before them."""

import ipaddress
import json
import os
import re
import shlex
import signal
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import click
import httpx
import numpy as np
import psutil
import pytest
import torch
import torch.distributed as dist
import zoo
from click.testing import CliRunner
from helpers import ROOT
from terminal import QUICK, pixels, refusal, run

from picard_diffusion import parallelize
from picard_diffusion.cli import main
from picard_diffusion.loading import models
from picard_diffusion.loading.devices import claim_device, claim_devices, listed_devices
from picard_diffusion.loading.launch import starting_workers
from picard_diffusion.settings.model import Settings


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    """The folder for temporary files."""
    (folder := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    return folder


def is_alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False


def assert_all_end(processes):
    deadline = time.monotonic() + 60
    while any(map(is_alive, processes)):
        assert time.monotonic() < deadline
        time.sleep(0.05)


def test_two_devices_make_the_image_and_stop_at_ctrl_c(monkeypatch, scratch, capfd):
    run(f"'a bag' {QUICK} -o one.png")
    started, before = [], set(psutil.Process().children(recursive=True))

    def interrupt(*_):
        if Path("out/image-0001.png").exists():
            started.extend(set(psutil.Process().children(recursive=True)) - before)
            signal.raise_signal(signal.SIGINT)

    def hooked(pipe, **options):
        pipe.vae.decoder.register_forward_pre_hook(interrupt)
        return parallelize(pipe, **options)

    monkeypatch.setattr(models, "parallelize", hooked)
    environment, handler = (
        dict(os.environ),
        signal.signal(signal.SIGINT, signal.default_int_handler),
    )
    try:
        flags = f"generate 'a bag' {QUICK} --devices cpu,cpu --count 3 --json -o out/"
        result = CliRunner().invoke(main, shlex.split(flags))
    finally:
        signal.signal(signal.SIGINT, handler)
    assert result.exit_code == 130, result.stderr
    assert result.stderr.startswith("Interrupted.")
    assert json.loads(result.stdout)["ranks"] == 2
    assert np.abs(pixels("one.png") - pixels("out/image-0001.png")).max() <= 1
    assert len(started) == 1
    assert_all_end(started)
    said = "".join(capfd.readouterr()).splitlines()  # The quantisation libraries print on import.
    assert not [line for line in said if not re.search("bitsandbytes|torchao|_pytree", line)]
    assert (dist.is_initialized(), dict(os.environ)) == (False, environment)
    assert not list(scratch.glob("picard-diffusion-*"))


@pytest.mark.parametrize(
    ("load", "message"),
    [(len, "The process for cpu failed. .* has no len"), (sys.exit, "ended with status 1 while")],
)
@pytest.mark.parametrize("own_seconds", [0, 100], ids=["waiting", "loading"])
def test_a_worker_that_cannot_load_is_named_at_once(load, message, own_seconds):
    before, loaded = set(psutil.Process().children()), []

    def load_here():
        with suppress(Exception):  # As the loaders do, to try another way.
            time.sleep(own_seconds)
        loaded.append(True)

    with (
        pytest.raises(RuntimeError, match=message),
        click.Context(main),
        starting_workers(Settings(devices="cpu,cpu,cpu"), load),
    ):
        load_here()
    assert not (own_seconds and loaded)
    assert set(psutil.Process().children()) == before
    assert signal.getsignal(signal.SIGCHLD) is signal.SIG_DFL


def test_three_devices_listen_on_loopback_only(monkeypatch):
    """Whatever was set for training. There is no NCCL here, so its variables stand for it."""
    training = dict.fromkeys(("GLOO_SOCKET_IFNAME", "NCCL_SOCKET_IFNAME"), "absent0")
    training |= {"NCCL_COMM_ID": "127.0.0.1:1", "NCCL_RAS_ENABLE": "1", "NCCL_NET": "IB"}
    for name, value in training.items():
        monkeypatch.setenv(name, value)
    before, seen = set(psutil.Process().children(recursive=True)), []

    def listening(process):
        held = process.net_connections("inet")
        return {one.laddr for one in held if one.status in (psutil.CONN_LISTEN, psutil.CONN_NONE)}

    def look(*_):
        seen.append((listening(psutil.Process()) - earlier, dict(os.environ)))
        started = set(psutil.Process().children(recursive=True)) - before
        seen.extend((listening(process), process.environ()) for process in started)

    def hooked(pipe, **options):
        pipe.vae.decoder.register_forward_pre_hook(look)
        return parallelize(pipe, **options)

    earlier = listening(psutil.Process())
    monkeypatch.setattr(models, "parallelize", hooked)
    assert json.loads(run(f"'a bag' {QUICK} --devices cpu,cpu,cpu --json").stdout)["ranks"] == 3
    assert len(seen) == 3
    for addresses, environment in seen:
        assert {ipaddress.ip_address(address.ip).is_loopback for address in addresses} == {True}
        nccl = [environment.get(name) for name in training if name.startswith("NCCL")]
        assert nccl == [f"={socket.if_indextoname(1)}", None, "0", "Socket"]
    assert {name: os.environ[name] for name in training} == training


@pytest.mark.slow
def test_tune_on_three_devices():
    assert "auto chooses" in run("--steps 8 --devices cpu,cpu,cpu", "tune").stdout


@pytest.mark.slow
def test_two_devices_split_each_call():
    zoo.build("FluxPipeline")[0].save_pretrained("model")
    flags = f"'a bag' --model model {QUICK} --size 32 --json"
    run(f"{flags} -o one.png")
    split = run(f"{flags} -o two.png --devices cpu,cpu --context-parallel 2")
    assert json.loads(split.stdout)["ranks"] == 2
    assert np.abs(pixels("one.png") - pixels("two.png")).max() <= 1


@pytest.mark.slow
@pytest.mark.parametrize(("number", "status"), [(signal.SIGINT, 0), (signal.SIGKILL, -9)])
def test_a_service_on_two_devices_leaves_no_process(number, status):
    flags = shlex.split("serve --port 0 --steps 4 --window 4 --devices cpu,cpu")
    with subprocess.Popen(
        [sys.executable, "-m", "picard_diffusion", *flags],
        env=os.environ | {"PYTHONPATH": str(ROOT)},
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    ) as service:
        try:
            url = next(m[0] for line in service.stderr if (m := re.search(r"http://\S+/v1", line)))
            body = {"prompt": "a bag", "response_format": "b64_json"}
            httpx.post(f"{url}/images/generations", json=body, timeout=120).raise_for_status()
            started = psutil.Process(service.pid).children(recursive=True)
            os.killpg(service.pid, number)  # As a terminal does.
            assert service.wait(120) == status
        finally:
            service.kill()
        assert len(started) == 1
        assert_all_end(started)
        assert "Traceback" not in service.stderr.read()


@pytest.fixture
def gpus(monkeypatch):
    """Four that torch counts. Whether it can use them is for the test to say."""
    monkeypatch.setattr("torch.cuda.device_count", lambda: 4)
    monkeypatch.setattr("torch.cuda.set_device", lambda device: None)
    monkeypatch.setattr("torch.version.cuda", None)
    return lambda works: monkeypatch.setattr("torch.cuda.is_available", lambda: works)


def test_the_main_ranks_device_comes_first(gpus):
    gpus(True)
    assert listed_devices(Settings(devices="all")) == [f"cuda:{k}" for k in range(4)]
    assert listed_devices(Settings(devices="3,1", device="cuda:1")) == ["cuda:1", "cuda:3"]
    assert listed_devices(Settings(devices="all", device="cpu")) == ["cpu"]
    demanding = Settings(devices="2,3", compile=True, offload="group", context_parallel=2)
    assert claim_devices(demanding) == torch.device("cuda", 2)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--devices cpu,0", "of one kind"),
        ("--devices 0,1 --device cuda:2", "not among --devices"),
        ("--devices 0,1,2 --context-parallel 2", "multiple of 2 devices, and this run has 3"),
        ("--devices 1,1 --context-parallel 2", "different GPUs"),
    ],
)
def test_devices_that_do_not_fit_get_one_line(gpus, flags, message):
    gpus(True)
    assert message in refusal(f"'a bag' {flags}")


@pytest.mark.parametrize("flags", ["--devices all", "--devices 0,1", "--device cuda"])
def test_gpus_that_torch_counts_but_cannot_use_are_named_at_once(gpus, monkeypatch, flags):
    gpus(False)
    monkeypatch.setattr(models, "load_folder", None)
    assert "counts 4 GPUs but cannot start CUDA, so the driver" in refusal(f"'a bag' {flags}")


def test_a_build_without_cuda_is_named(monkeypatch, capsys):
    monkeypatch.setattr("torch.cuda.is_available", lambda: False)
    monkeypatch.setattr("torch.cuda.device_count", lambda: 0)
    monkeypatch.setattr("torch.backends.cuda.is_built", lambda: False)
    monkeypatch.setattr("torch.backends.mps.is_available", lambda: False)
    monkeypatch.setattr("shutil.which", lambda name: name)
    assert "has no CUDA" in refusal("'a bag' --devices all")
    assert claim_device(None).type == "cpu"
    assert "running on the CPU" in capsys.readouterr().err


def test_a_gpu_too_old_for_the_build_is_named(gpus, monkeypatch):
    gpus(True)
    monkeypatch.setattr("torch.version.cuda", "13.2")
    monkeypatch.setattr("torch.cuda.get_arch_list", lambda: ["sm_75", "sm_90a", "compute_120"])
    monkeypatch.setattr("torch.cuda.get_device_capability", lambda gpu: (6 + gpu.index, 1))
    assert claim_device("cuda:2").index == 2
    assert "no kernels for cuda:0" in refusal("'a bag'")


@pytest.mark.cuda
@pytest.mark.skipif(torch.cuda.device_count() < 2, reason="needs two GPUs")
@pytest.mark.parametrize("flag", ["", "--compile", "--offload group", "--offload sequential"])
def test_all_gpus_from_the_command_line(flag):
    result = run(f"'a bag' --seed 1 --window 4 --devices all --compare --json {flag}")
    outcome = json.loads(result.stdout)
    assert outcome["ranks"] == torch.cuda.device_count()
    assert outcome["psnr"] is None or outcome["psnr"] > 35
