"""`make gpu-check`: its script on a stand-in for Python, and its quick form for real."""

import os
import subprocess
import sys

import pytest
from helpers import ROOT


@pytest.mark.parametrize("status", [0, 1])
def test_the_tables_are_printed_and_the_status_is_that_of_the_tests(tmp_path, status):
    cases = f'-c*) echo 4;; "-m pytest"*) exit {status};; *) echo "$*";;'
    (python := tmp_path / "python").write_text(f'#!/bin/sh\ncase "$*" in {cases} esac\n')
    python.chmod(0o755)
    command = [ROOT / "scripts/gpu_check.sh", python, "--model", "mine"]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    sizes, threads, ranks = done.stdout.splitlines()
    assert "full_size" in sizes
    assert threads.endswith("gpus --model mine")
    assert ranks.endswith("--num_processes 4 scripts/benchmark.py gpus --model mine")
    assert (done.returncode, "the CUDA tests" in done.stderr) == (status, bool(status))


def test_the_quick_form_needs_no_extra_and_no_gpu(tmp_path):
    extras = "av", "arviz", "fastapi", "matplotlib", "openai", "pyro", "uvicorn"
    (tmp_path / "sitecustomize.py").write_text(
        f"import sys; sys.modules |= dict.fromkeys({extras})"
    )
    command = [ROOT / "scripts/gpu_check.sh", sys.executable, "--quick", "--rows", "flux"]
    environment = os.environ | {"PYTHONPATH": str(tmp_path), "CUDA_VISIBLE_DEVICES": ""}
    done = subprocess.run(command, capture_output=True, text=True, check=False, env=environment)
    assert done.returncode == 0, done.stdout + done.stderr
    rows = [line.strip("| ").split(" | ") for line in done.stdout.splitlines() if line[:1] == "|"]
    close = next(dict(zip(rows[0], row, strict=True)) for row in rows if row[1] == "close")
    assert int(close["calls"].removesuffix(" of 28")) <= 18
    assert int(close["worst dB"]) >= 45
