"""`--devices`: starting a worker process for each further device.

The command's own process is rank 0. So its progress, input, signals and exit status are those of
any single process. The other side is `worker.py`. The two meet in a private folder, and talk over
loopback only. That rules out `accelerate launch`, whose store listens on every interface.
"""

import os
import pickle
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from pathlib import Path
from typing import Any, NamedTuple

import click
import psutil
import torch
from accelerate.utils import patch_environment

from ..notes import stage
from ..options import Options
from ..settings.model import Settings
from ..workers.ranks.group import meeting_in
from .devices import listed_devices
from .worker import JOB, STORE, outcome_path


class _Worker(NamedTuple):
    device: str
    process: subprocess.Popen[bytes]
    outcome: Path


class _WorkerEnded(BaseException):
    """Carries a worker's fault past all that would take it for a fault of this rank's loading."""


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
    command.enter_context(_loopback_only())
    workers = [command.enter_context(_started(folder, k, devices)) for k in range(1, len(devices))]

    def interrupt() -> None:  # The workers end first, or rank 0 would wait for their calls.
        for worker in workers:
            worker.process.kill()
        raise KeyboardInterrupt

    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        command.enter_context(_handling(signal.SIGINT, interrupt))
    with _watching(workers):
        yield
        stage("Waiting for the other devices.")
        while not all(worker.outcome.exists() for worker in workers):
            _require_alive(workers)
            time.sleep(0.05)
        _require_alive(workers)
    timeout = settings.timeout or Options.timeout
    command.enter_context(meeting_in(folder / STORE, 0, len(devices), timeout))


@contextmanager
def _loopback_only() -> Iterator[None]:
    """Hold gloo and NCCL to loopback, here and in the workers, whatever was set for training."""
    addresses = psutil.net_if_addrs().items()
    name = next((k for k, held in addresses if any(x.address == "127.0.0.1" for x in held)), None)
    if name is None:
        raise ValueError("--devices needs the loopback address 127.0.0.1. Bring that interface up.")
    with patch_environment(
        GLOO_SOCKET_IFNAME=name,
        NCCL_SOCKET_IFNAME=f"={name}",  # Without the sign it is a prefix.
        NCCL_SOCKET_FAMILY="AF_INET",
        NCCL_NET="Socket",  # InfiniBand and the plugins choose their own interfaces.
        NCCL_NET_PLUGIN="none",
        NCCL_IB_DISABLE=1,
        NCCL_RAS_ENABLE=0,  # Its diagnostics listen wherever NCCL_RAS_ADDR says.
        NCCL_COMM_ID="",  # Named here so that it is put back.
    ):
        del os.environ["NCCL_COMM_ID"]  # NCCL prefers this address to the interface.
        yield


@contextmanager
def _started(folder: Path, rank: int, devices: list[str]) -> Iterator[_Worker]:
    """Run a worker for the block, with the variables from which accelerate learns its place."""
    ours = {
        **dict.fromkeys(("RANK", "LOCAL_RANK"), str(rank)),
        **dict.fromkeys(("WORLD_SIZE", "LOCAL_WORLD_SIZE"), str(len(devices))),
        "ACCELERATE_TORCH_DEVICE": devices[rank],  # Else it goes by the rank.
        "OMP_NUM_THREADS": str(max(1, torch.get_num_threads() // len(devices))),
        # It imports what this process does, whatever lies in the current folder.
        "PYTHONPATH": os.pathsep.join(sys.path),
        "PYTHONSAFEPATH": "1",
    }
    with subprocess.Popen(
        [sys.executable, "-m", f"{__package__}.worker", str(folder)],
        env=os.environ | ours,
        stdin=subprocess.PIPE,  # It ends when this closes, as it does if the command is killed.
        stdout=2,  # Standard output is for the command's results.
        start_new_session=True,  # Ctrl-C is for rank 0 alone.
    ) as process:
        try:
            yield _Worker(devices[rank], process, outcome_path(folder, rank))
        finally:
            process.kill()


@contextmanager
def _watching(workers: list[_Worker]) -> Iterator[None]:
    """A block that a worker's end cuts short, where the system sends a signal for that."""
    number = getattr(signal, "SIGCHLD", 0)

    def check() -> None:
        try:
            _require_alive(workers)
        except _WorkerEnded:
            signal.signal(number, signal.SIG_DFL)  # The next to end must not cut into the clean-up.
            raise

    try:
        with _handling(number, check) if number else nullcontext():
            yield
    except _WorkerEnded as ended:
        raise RuntimeError(str(ended)) from None


@contextmanager
def _handling(number: int, handle: Callable[[], None]) -> Iterator[None]:
    """Handle a signal within the block. Python lets only the main thread do that."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(number, lambda *_: handle())
    try:
        yield
    finally:
        signal.signal(number, before)


def _require_alive(workers: list[_Worker]) -> None:
    """Raise if a worker has reported an error, or has ended."""
    for device, process, outcome in workers:
        status = process.poll()
        if error := outcome.read_text("utf-8") if outcome.exists() else "":
            raise _WorkerEnded(f"The process for {device} failed. {error}")
        if status is not None:
            raise _WorkerEnded(
                f"The process for {device} ended with status {status} while the model loaded, "
                "which usually means that main memory ran out. Name fewer --devices."
            )
