"""A user's script for `test_launchers.py`: a loop whose value is 0.97 to the power of 24."""

import json
import os
import sys
from pathlib import Path

import torch

from picard_diffusion import speculate


def loop(network):
    x = torch.ones(2, 3)
    for _ in range(24):
        x = x - 0.03 * network(x)
    return x


network, calls = torch.nn.Identity(), []
network.register_forward_hook(lambda *_: calls.append(None))
result = speculate(loop, network, window=4)
results = {"value": result.value.mean().item(), "ranks": result.report.ranks, "calls": len(calls)}
Path(sys.argv[1], f"{os.environ['RANK']}.json").write_text(json.dumps(results))
