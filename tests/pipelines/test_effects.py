"""What a loop does to the world between its steps happens once for each real step.

Each case takes a folder, and gives the loop's action and a function that shows what it has done.
"""

import abc
import asyncio
import csv
import ctypes
import functools
import importlib
import operator
import os
import queue
import sqlite3
import subprocess
import tempfile
import threading
import types
from concurrent.futures import Future, ThreadPoolExecutor
from typing import ClassVar, Protocol
from unittest import mock

import numpy as np
import pydantic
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


def finds_its_log(find):
    @functools.wraps(find)
    def case(folder):
        log = find(ticks := [])
        return lambda: log().append(1), ticks.__len__

    return case


@finds_its_log
def in_a_cache(ticks):
    log = functools.cache(lambda: ticks)
    log()
    return log


@finds_its_log
def in_a_singleton(ticks):
    class Singleton(type):
        made: ClassVar = {}

        def __call__(cls):
            if cls not in cls.made:
                cls.made[cls] = super().__call__()
            return cls.made[cls]

    class Registry(metaclass=Singleton):
        pass

    Registry().log = ticks
    return lambda: Registry().log


@finds_its_log
def by_dispatch(ticks):
    log = functools.singledispatch(lambda key: None)
    log.register(int, lambda key: ticks)
    return lambda: log(1)


@finds_its_log
def by_a_computed_name(ticks):
    holder, name = types.SimpleNamespace(Hidden=ticks), "hidden"
    return lambda: operator.attrgetter(name.title())(holder)


@finds_its_log
def by_an_import(ticks):
    importlib.import_module("applications").TICKS = ticks
    return lambda: importlib.import_module("applications").TICKS


@finds_its_log
def on_its_thread(ticks):
    threading.current_thread().ticks = ticks
    return lambda: threading.current_thread().ticks


class Logged(Protocol):
    def log(self): ...


class Abstract(abc.ABC):
    @abc.abstractmethod
    def log(self):
        return None


def through_a_method_of(base):
    def find(ticks):
        class Job(base):
            def log(self):
                return (base is Abstract and super().log()) or ticks

        job = Job()
        return lambda: job.log()

    find.__name__ = f"through_a_method_of_{base.__name__}"
    return finds_its_log(find)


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


HARMLESS = [
    *(writes_text, makes_a_folder, saves_a_tensor, saves_an_array, saves_a_preview, paints),
    *(writes_rows, flips_a_switch, keeps_running_averages, sends_to_an_event_loop, calls_a_mock),
    *(waits_for_a_result, waits_for_an_event, waits_for_a_lock),
    *(in_a_cache, in_a_singleton, by_dispatch, by_a_computed_name, by_an_import, on_its_thread),
    *map(through_a_method_of, (dict, pydantic.BaseModel, Logged, Abstract)),
]
BARRED = {
    waits_for_a_reply: "Queue.get",
    waits_for_a_future: "Future.result",
    runs_a_program: "`run`",
    makes_a_temporary_file: "mkstemp",
    opens_a_database: "connect",
    counts_natively: "c_int",
}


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
    """On a thread of its own, so that a rehearsal which hangs fails the test."""

    def both():
        action, shown = case(folder)
        return *run(action), shown()

    value, report, count = on_another_thread(both)
    assert count == STEPS
    assert_same(value, served([])(), 5e-3)
    return report.rounds


@pytest.mark.parametrize("run", [in_a_pipeline, in_a_loop])
@pytest.mark.parametrize("case", HARMLESS)
def test_an_effect_happens_once_and_costs_no_gain(case, run, tmp_path):
    assert rounds_with(case, run, tmp_path) <= 6


@pytest.mark.parametrize("run", [in_a_pipeline, in_a_loop])
@pytest.mark.parametrize("case", BARRED)
def test_an_effect_that_cannot_be_left_out_happens_once_and_is_named(case, run, tmp_path):
    with pytest.warns(RuntimeWarning, match=BARRED[case]):
        assert rounds_with(case, run, tmp_path) == STEPS
