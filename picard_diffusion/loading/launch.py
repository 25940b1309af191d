"""`--devices`: starting a worker process for each further device, through `accelerate launch`.

The command's own process is rank 0. So its progress, input, signals and exit status are those of
any single process, and the launcher runs out of sight. The other side is `worker.py`. The two meet
in a private folder, and talk over loopback only.
"""

import json
import os
import pickle
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import click
import torch
from accelerate.utils import patch_environment

from ..notes import stage
from ..options import Options
from ..settings.model import Settings
from ..workers.ranks.group import meeting_in
from .devices import listed_devices
from .worker import JOB, STORE, outcome_path


@contextmanager
def starting_workers(settings: Settings, load: Callable[[Settings], Any]) -> Iterator[None]:
    """Have each worker `load` its pipeline while the block loads this rank's, and wait for them.

    They then serve this rank, and end with the command.
    """
    devices = listed_devices(settings)
    if len(devices) < 2:
        yield
        return
    command = click.get_current_context().with_resource(ExitStack())
    scratch = tempfile.TemporaryDirectory(prefix="picard-diffusion-", ignore_cleanup_errors=True)
    folder = Path(command.enter_context(scratch))
    each = [settings.changed(devices=None, device=name) for name in devices]
    (folder / JOB).write_bytes(pickle.dumps((load, each)))
    if sys.platform != "win32":
        command.enter_context(patch_environment(gloo_socket_ifname=socket.if_indextoname(1)))
    launcher = command.enter_context(_launched(folder, len(devices) - 1))
    command.enter_context(_interrupts_end(launcher))
    yield
    stage("Waiting for the other devices.")
    _wait_until_loaded(folder, devices, launcher)
    timeout = settings.timeout or Options.timeout
    command.enter_context(meeting_in(folder / STORE, 0, len(devices), timeout))


@contextmanager
def _launched(folder: Path, workers: int) -> Iterator[subprocess.Popen[bytes]]:
    """Run accelerate's launcher for the block. Its workers end when its standard input closes."""
    config = {  # In place of the user's default one, which may be for training.
        "compute_environment": "LOCAL_MACHINE",
        "distributed_type": "MULTI_GPU" if workers > 1 else "NO",
        "num_processes": workers,
        "main_process_port": 0,
    }
    (config_path := folder / "accelerate.json").write_text(json.dumps(config))
    threads = max(1, torch.get_num_threads() // (workers + 1))
    arguments = [
        *(sys.executable, "-m", "accelerate.commands.launch", f"--config_file={config_path}"),
        *(f"--num_cpu_threads_per_process={threads}", f"--log_dir={folder}"),
        *("-m", f"{__package__}.worker", str(folder)),
    ]
    # The workers import what this process does, whatever lies in the current folder.
    ours = {"PYTHONPATH": os.pathsep.join(sys.path), "PYTHONSAFEPATH": "1", "LOCAL_RANK": "0"}
    with (
        (folder / "launcher.log").open("wb") as log,
        subprocess.Popen(
            arguments,
            env=os.environ | ours,
            stdin=subprocess.PIPE,
            stdout=2,  # Workers write only there, so they reach our standard error.
            stderr=None if os.environ.get("PICARD_DIFFUSION_DEBUG") else log,
            start_new_session=True,  # Ctrl-C is for rank 0 alone.
        ) as launcher,
    ):
        try:
            yield launcher
        finally:
            launcher.kill()


@contextmanager
def _interrupts_end(launcher: Any) -> Iterator[None]:
    """Have Ctrl-C end the workers first, or rank 0 would wait for their calls to finish."""

    def interrupt(*_: object) -> None:
        launcher.stdin.close()
        raise KeyboardInterrupt

    is_main_thread = threading.current_thread() is threading.main_thread()
    if not is_main_thread or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    signal.signal(signal.SIGINT, interrupt)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def _wait_until_loaded(folder: Path, devices: list[str], launcher: subprocess.Popen[bytes]) -> None:
    """Wait without a time limit for every worker to load, and raise if one fails or dies."""
    waiting = dict(enumerate(devices[1:], 1))
    while waiting:
        has_ended = launcher.poll() is not None
        for rank in [rank for rank in waiting if outcome_path(folder, rank).exists()]:
            device = waiting.pop(rank)
            if error := outcome_path(folder, rank).read_text("utf-8"):
                raise RuntimeError(f"The process for {device} failed. {error}")
        if has_ended:
            raise RuntimeError(
                "A process for another device ended while it loaded the model, which usually "
                "means that main memory ran out. Name fewer --devices, or set "
                "PICARD_DIFFUSION_DEBUG=1 to see the launcher's log."
            )
        time.sleep(0.05)
