"""The real launchers, over loopback. In CI they start a script that imports no diffusers."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import ROOT, free_port, rank_environments

TORCHRUN = "torch.distributed.run --master-addr 127.0.0.1 --master-port {port} "
LAUNCHERS = {
    "two nodes": [TORCHRUN + f"--nnodes 2 --node-rank {n} --nproc-per-node 1" for n in (0, 1)],
    "torchrun": [TORCHRUN + "--nproc-per-node 2"],
    "accelerate": ["accelerate.commands.launch --config_file configs/accelerate.yaml"],
}


def printed_under(name, *command):
    port, loopback = free_port(), rank_environments(1)[0]["GLOO_SOCKET_IFNAME"]
    nodes = [
        subprocess.Popen(
            [sys.executable, "-m", *launcher.format(port=port).split(), *command],
            cwd=ROOT,
            env=os.environ | {"GLOO_SOCKET_IFNAME": loopback, "PYTHONPATH": str(ROOT)},
            stdout=subprocess.PIPE,
        )
        for launcher in LAUNCHERS[name]
    ]
    try:
        printed = b"".join(node.communicate(timeout=480)[0] for node in nodes)
    finally:
        for node in nodes:
            node.terminate()
    assert [node.returncode for node in nodes] == [0] * len(nodes)
    return printed


@pytest.mark.parametrize("name", ["accelerate", "torchrun"])
def test_a_script_under_a_launcher(name, tmp_path):
    printed_under(name, Path(__file__).with_name("launched.py"), tmp_path)
    for rank in (0, 1):
        results = json.loads((tmp_path / f"{rank}.json").read_text())
        assert results["ranks"] == 2
        assert 0 < results["calls"] < 24
        assert results["value"] == pytest.approx(0.97**24, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("name", LAUNCHERS)
def test_the_command_line_under_a_launcher(name, tmp_path):
    flags = ["--window=4", "--steps=8", "--json", "--device=cpu", "-o", f"{tmp_path}/out/"]
    assert json.loads(printed_under(name, "scripts/generate.py", "a bag", *flags))["ranks"] == 2
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["image-0001.png"]
