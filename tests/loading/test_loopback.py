"""Where a process group listens in the environment that `--devices` gives its ranks."""

import ipaddress
import subprocess
import sys

import pytest
from helpers import slow

from picard_diffusion.loading.launch import _loopback_only

GROUP_OF_ONE = """
import os, sys, psutil, torch, torch.distributed as dist
dist.init_process_group(sys.argv[1], store=dist.HashStore(), rank=0, world_size=1)
dist.all_reduce(x := torch.ones(1, device=sys.argv[2]))
x.item()
held = psutil.Process().net_connections("inet")
print(*(one.laddr.ip for one in held if one.status == psutil.CONN_LISTEN), flush=True)
os._exit(0)
"""


@pytest.mark.parametrize(
    ("backend", "device"),
    [slow("gloo", "cpu"), pytest.param("nccl", "cuda", marks=pytest.mark.cuda)],
)
def test_a_group_listens_on_loopback_only(backend, device, monkeypatch):
    monkeypatch.setenv(f"{backend.upper()}_SOCKET_IFNAME", "absent0")
    monkeypatch.delenv("NCCL_DEBUG", raising=False)  # It prints to standard output.
    with _loopback_only():
        command = [sys.executable, "-c", GROUP_OF_ONE, backend, device]
        output = subprocess.check_output(command, text=True, timeout=120)
    addresses = output.splitlines()[-1].split()
    assert {ipaddress.ip_address(address).is_loopback for address in addresses} == {True}
