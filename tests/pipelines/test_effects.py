"""What a loop does to the world between its steps happens once for each real step.

Each case takes a folder, and gives the loop's action and a function that shows what it has done.
"""

import asyncio
import csv
import ctypes
import functools
import os
import queue
import shelve
import sqlite3
import subprocess
import tempfile
import threading
import types
from concurrent.futures import Future, ThreadPoolExecutor
from unittest import mock

import numpy as np
import pytest
import torch
from applications import STEPS, Field, on_another_thread, served
from helpers import assert_same
from PIL import Image

from picard_diffusion import parallelize, speculate

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def new_files(write):
    @functools.wraps(write)
    def case(folder):
        def count():
            return len([*folder.iterdir()])

        return lambda: write(folder / f"{count()}.png"), count

    return case


@new_files
def writes_text(path):
    path.with_suffix(".txt").write_text("a step")


@new_files
def makes_a_folder(path):
    os.mkdir(str(path))  # noqa: PTH102


@new_files
def saves_a_tensor(path):
    torch.save(torch.zeros(1), str(path))


@new_files
def saves_an_array(path):
    np.save(str(path), np.zeros(1))


@new_files
def saves_a_preview(path):
    Image.fromarray(np.zeros((2, 2), np.uint8)).resize((4, 4)).save(str(path))


def paints(folder):
    canvas = Image.new("L", (1, 1))
    shown = functools.partial(canvas.getpixel, (0, 0))
    return lambda: canvas.putpixel((0, 0), canvas.getpixel((0, 0)) + 1), shown


def writes_rows(folder):
    lines = types.SimpleNamespace(write=(rows := []).append)
    writer = csv.writer(lines)
    return lambda: writer.writerow([1]), rows.__len__


def flips_a_switch(folder):
    def flip():
        before.append(torch.are_deterministic_algorithms_enabled())
        torch.use_deterministic_algorithms(len(before) == STEPS // 2)

    before = []
    return flip, lambda: STEPS if before.index(True) == STEPS // 2 else before


def keeps_running_averages(folder):
    norm = torch.nn.BatchNorm1d(1, momentum=0.1)
    left = lambda: (1 - norm.running_mean).log() / np.log(0.9)  # noqa: E731
    return lambda: norm(torch.ones(2, 1)), lambda: round(left().item())


def sends_to_an_event_loop(folder):
    async def send():
        sent.append(1)

    def action():
        asyncio.run_coroutine_threadsafe(send(), loop).result(30)

    def shown():
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()
        return len(sent)

    sent, loop = [], asyncio.new_event_loop()
    (thread := threading.Thread(target=loop.run_forever, daemon=True)).start()
    return action, shown


def asks_a_worker(ask):
    @functools.wraps(ask)
    def case(folder):
        worker, done = ThreadPoolExecutor(1), []
        return lambda: done.append(ask(worker)), done.__len__

    return case


@asks_a_worker
def waits_for_a_result(worker):
    worker.submit(int).result()


@asks_a_worker
def waits_for_an_event(worker):
    worker.submit((event := threading.Event()).set)
    assert event.wait()


@asks_a_worker
def waits_for_a_lock(worker):
    (lock := threading.Lock()).acquire()
    worker.submit(lock.release)
    lock.acquire()


@asks_a_worker
def waits_for_a_reply(worker):
    worker.submit((reply := queue.Queue()).put, 1)
    reply.get()


@asks_a_worker
def waits_for_a_future(worker):
    worker.submit((reply := Future()).set_result, 1)
    reply.result()


def calls_a_mock(folder):
    tracker = mock.Mock()
    return lambda: tracker.update(1), lambda: tracker.update.call_count


@new_files
def runs_a_program(path):
    subprocess.run(["touch", path], check=True)


@new_files
def makes_a_temporary_file(path):
    os.close(tempfile.mkstemp(dir=path.parent)[0])


@new_files
def opens_a_database(path):
    sqlite3.connect(path).close()


def counts_natively(folder):
    count = ctypes.c_int()
    return lambda: setattr(count, "value", count.value + 1), lambda: count.value


def counts_on_a_shelf(folder):
    def count(by=1):
        with shelve.open(folder / "shelf") as shelf:
            shelf["steps"] = shelf.get("steps", 0) + by
            return shelf["steps"]

    return count, lambda: count(0)


def writes_to_an_array_through_torch(folder):
    totals = np.zeros(2**20 + 64, np.float32)
    return lambda: torch.from_numpy(totals)[:1].add_(1), lambda: totals[0]


def uses_a_tensor_of_its_own_class(folder):
    class Counting(torch.Tensor):
        @classmethod
        def __torch_function__(cls, *args, **kwargs):
            seen.append(1)

    seen, tensor = [], torch.ones(1).as_subclass(Counting)
    return lambda: torch.neg(tensor), seen.__len__


EFFECTS = [
    *(waits_for_a_reply, waits_for_a_future, runs_a_program, makes_a_temporary_file),
    *(opens_a_database, counts_natively, counts_on_a_shelf, writes_to_an_array_through_torch),
    uses_a_tensor_of_its_own_class,
    *(writes_text, makes_a_folder, saves_a_tensor, saves_an_array, saves_a_preview, paints),
    *(writes_rows, flips_a_switch, keeps_running_averages, sends_to_an_event_loop, calls_a_mock),
    *(waits_for_a_result, waits_for_an_event, waits_for_a_lock),
]


def in_a_pipeline(action):
    def after(x, step):
        action()
        return x

    pipe = served([], lambda pipe: parallelize(pipe, window=4))
    pipe.habits = [types.SimpleNamespace(around=lambda step: threading.RLock(), after=after)]
    return pipe(), pipe.last_report


def in_a_loop(action):
    def loop(network):
        x = torch.randn(1, 16, generator=torch.Generator().manual_seed(0))
        for t in torch.arange(STEPS) / STEPS:
            x = x - network(x, t) / STEPS
            action()
        return x

    result = speculate(loop, Field(), window=4)
    return result.value, result.report


def rounds_with(case, run, folder):
    """On a thread of its own, so that a run which hangs fails the test."""

    def both():
        action, shown = case(folder)
        return *run(action), shown()

    value, report, count = on_another_thread(both)
    assert count == STEPS
    assert_same(value, served([])(), 5e-3)
    return report.rounds


@pytest.mark.parametrize("run", [in_a_pipeline, in_a_loop])
@pytest.mark.parametrize("case", EFFECTS)
def test_an_effect_happens_once_and_costs_no_gain(case, run, tmp_path):
    assert rounds_with(case, run, tmp_path) <= 6
