"""The script behind `make gpu-check`, on stand-ins for the programs that it runs."""

import subprocess

import pytest
from helpers import ROOT


@pytest.mark.parametrize("status", [0, 1])
def test_the_tables_are_printed_and_the_status_is_that_of_the_tests(tmp_path, status):
    programs = {
        "python": 'if [ "$1" = -c ]; then echo 4; else echo "threads $*"; fi',
        "accelerate": 'echo "ranks $*"',
        "pytest": f"exit {status}",
    }
    for name, line in programs.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{line}\n")
        (tmp_path / name).chmod(0o755)
    command = [ROOT / "scripts/gpu_check.sh", tmp_path, "--model", "mine"]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    threads, ranks = done.stdout.splitlines()
    assert threads.endswith("gpus --model mine")
    assert ranks.endswith("--num_processes 4 scripts/benchmark.py gpus --model mine")
    assert (done.returncode, "the CUDA tests" in done.stderr) == (status, bool(status))
