"""A call inside a live application: other threads and interrupts meet what they meet in stock."""

import copy
import ctypes
import gc
import itertools
import logging
import os
import pickle
import random
import signal
import threading
import time
import warnings
import weakref
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import applications
import numpy as np
import pytest
import tiny
import torch
import tqdm
from applications import (
    HABITS,
    STEPS,
    Field,
    Habit,
    Served,
    at_each_line,
    on_another_thread,
    served,
)
from helpers import assert_same, draw, seeded, use
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from picard_diffusion import parallelize, speculate
from picard_diffusion.internals import function_modes
from picard_diffusion.tape.replay import Replay

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

NEAR = 5e-3
SOME_HABITS = st.lists(st.sampled_from(HABITS), max_size=3, unique=True)
FORESEEING = (applications.__file__, "/tape/", "/request.py", "/stock_loop.py", "/evaluator.py")


def examples(count):
    count = int(os.environ.get("EXAMPLES", count))
    checks = {"database": None, "deadline": None, "suppress_health_check": [*HealthCheck]}
    return settings(max_examples=count, derandomize=True, **checks)


def fast(pipe, **settings):
    return parallelize(pipe, **{"window": 4} | settings)


def watched(pipe):
    """The value, and each state that a thread which looks and writes at every line has seen."""
    seen, drawn = [], []

    def meanwhile():
        seen.append([habit.shown() for habit in pipe.habits])
        pipe.app.jobs.append(0)
        drawn.append((random.random(), np.random.rand(), torch.rand((), dtype=torch.double).item()))

    with ThreadPoolExecutor(1) as other, at_each_line(lambda: other.submit(meanwhile).result()):
        value = pipe()
    assert len(pipe.app.jobs) == len(seen)
    assert all(len({*stream}) == len(drawn) for stream in zip(*drawn, strict=True))
    return value, [state for state, _ in itertools.groupby(seen)]


def assert_unnoticed(habits, **settings):
    expected, stock_states = watched(served(habits))
    value, states = watched(pipe := served(habits, lambda pipe: fast(pipe, **settings)))
    assert states == stock_states
    assert_same(value, expected, 10 * NEAR if settings.get("fidelity") == "close" else NEAR)
    return pipe.last_report


@pytest.mark.parametrize("habit", HABITS)
def test_another_thread_sees_the_real_steps_only_and_loses_nothing(habit):
    goes_through_python = habit in (applications.RunningMean, applications.Noise)
    warnings.filterwarnings("ignore", "Sampled sequentially" if goes_through_python else "$")
    assert assert_unnoticed([habit]).rounds <= (11 if goes_through_python else 8)


@examples(3)
@given(SOME_HABITS, st.sampled_from([2, 8]), st.sampled_from(["same", "close"]))
def test_any_habits_go_unnoticed(habits, window, fidelity):
    warnings.filterwarnings(
        "ignore", "No step|Sampled sequentially"
    )  # The file's mark beats a mark.
    assert assert_unnoticed(habits, window=window, fidelity=fidelity).evaluations != STEPS


class Cancelled(ValueError):
    pass


@examples(20)
@given(
    st.lists(st.sampled_from([applications.RunningMean, applications.Previews]), unique=True),
    st.integers(0, 15_000),
    st.sampled_from([KeyboardInterrupt, TimeoutError, Cancelled]),
)
def test_an_interrupt_at_any_line_reaches_the_caller_and_leaves_nothing(habits, line, error):
    pipe, lines = served(habits, fast), itertools.count()
    network, names = pipe.unet, {*vars(pipe)}

    def interrupt():
        if next(lines) == line:
            raise error

    try:
        with at_each_line(interrupt, FORESEEING):
            pipe()
    except error:
        pass
    else:
        assert next(lines) <= line
    assert (pipe.unet is network, {*vars(pipe)}, function_modes()) == (True, names, [])
    assert torch.is_grad_enabled()
    pipe.habits = []
    assert_same(on_another_thread(pipe), served([])(), NEAR)


@pytest.mark.parametrize("use_it", [Served.__call__, Served.set_adapters, parallelize])
def test_an_interrupt_while_locks_are_taken_or_released_leaves_none_held(use_it):
    def interrupt():
        if next(lines) == len(kept):
            raise KeyboardInterrupt

    expected, kept = served([])(), []
    while True:
        pipe, lines = served([], lambda pipe: fast(pipe, window=1)), itertools.count()
        try:
            with at_each_line(interrupt, ["/pipelines/locks.py"]):
                getattr(type(pipe), use_it.__name__, use_it)(pipe)
            break
        except KeyboardInterrupt as error:
            kept.append(error)  # As a notebook does, so that no frame is freed.
        assert torch.equal(on_another_thread(pipe), expected)
        assert torch.equal(pipe(), expected)
    assert len(kept) > 10


def test_a_call_from_inside_a_call_is_refused_and_the_next_one_runs():
    class Again(Habit):
        def after(self, x, step):
            return pipe()

    pipe = served([Again], lambda pipe: fast(pipe, window=1))
    with pytest.raises(RuntimeError, match="cannot be called from its own"):
        pipe()
    pipe.habits = []
    assert torch.equal(pipe(), served([])())


def test_a_signal_handlers_error_is_not_taken_for_a_bad_guess(monkeypatch):
    def expire(*given):
        raise TimeoutError("The request took too long.")

    monkeypatch.setattr(Replay, "_apply", lambda *_: signal.raise_signal(signal.SIGUSR1))
    before = signal.signal(signal.SIGUSR1, expire)
    try:
        with pytest.raises(TimeoutError):
            served([], fast)()
    finally:
        signal.signal(signal.SIGUSR1, before)


def test_an_error_that_another_thread_throws_in_reaches_the_caller(monkeypatch):
    def busy(*given):
        is_replaying.set()
        while True:
            pass

    def throw():
        is_replaying.wait()
        given = ctypes.c_ulong(thread), ctypes.py_object(Cancelled)
        ctypes.pythonapi.PyThreadState_SetAsyncExc(*given)

    is_replaying, thread = threading.Event(), threading.get_ident()
    monkeypatch.setattr(Replay, "_apply", busy)
    threading.Thread(target=throw, daemon=True).start()
    with pytest.raises(Cancelled):
        served([], fast)()


@pytest.mark.parametrize("line", range(20, 100, 13))
def test_a_stop_button_is_never_lost(line):
    def press():
        if next(lines) == line:
            on_another_thread(lambda: setattr(pipe, "_interrupt", True))

    pipe, lines = served([], fast), itertools.count()
    with at_each_line(press), warnings.catch_warnings(action="ignore"):
        pipe()
    assert pipe._interrupt
    assert pipe.last_report.steps < STEPS


def test_what_the_loop_never_names_is_not_touched():
    class Record:
        def __getattribute__(self, name):
            touched.append(name)
            return super().__getattribute__(name)

    class Counting(Habit):
        def after(self, x, step):
            self.app.step = step
            return x

    touched, pipe = [], served([Counting], fast)
    pipe.habits[0].app = pipe.app
    pipe.records = pipe.app.records = [Record()]
    pipe()
    assert (touched, pipe.last_report.rounds <= 8) == ([], True)


@pytest.mark.parametrize(
    "how", [{"window": 4}, {}, {"fidelity": "close"}, {"devices": ["cpu"] * 2}]
)
def test_a_call_leaves_nothing_to_the_collector(how):
    def tensors():
        return sum(type(x) is torch.Tensor for x in gc.get_objects())

    pipe, arguments = tiny.build("StableDiffusionControlNet")
    pipe, weight = parallelize(pipe, **how), weakref.ref(pipe.unet.conv_in.weight)
    warnings.filterwarnings("ignore", "No step could be skipped")
    pipe(**arguments)
    gc.collect()
    gc.disable()
    try:
        before = tensors()
        pipe(**arguments)
        assert tensors() == before
        del pipe
        assert weight() is None
    finally:
        gc.enable()


def test_an_attribute_with_a_step_method_stays_the_users_own(stock):
    stock.tracker = tracker = type("Tracker", (), {"step": lambda self: None})()
    stock.scheduler = own = type("Own", (type(stock.scheduler),), {}).from_config(
        stock.scheduler.config
    )
    assert (fast(stock).tracker, fast(stock).scheduler) == (tracker, own)


def test_a_tracker_that_does_the_iterating_of_every_bar_loses_no_steps(monkeypatch):
    """As Gradio's `Progress(track_tqdm=True)` does, even for bars that are disabled."""
    (pipe, arguments), bars, plain = tiny.build("DDPM"), [], tqdm.std.tqdm.__init__
    expected = pipe(**arguments, generator=seeded()).images

    def opened(bar, iterable=None, *args, **kwargs):
        bars.append(iter(() if iterable is None else iterable))
        plain(bar, iterable, *args, **kwargs)

    monkeypatch.setattr(tqdm.std.tqdm, "__init__", opened)
    monkeypatch.setattr(tqdm.std.tqdm, "__iter__", lambda _: iter(lambda: next(bars[-1]), None))
    output = fast(pipe, tolerance=0)(**arguments, generator=seeded())
    assert_same(output.images, expected)
    assert (len(bars), output.report.evaluations > output.report.steps) == (1, True)


@pytest.mark.parametrize("name", ["EulerAncestralDiscrete", "DDPM"])
def test_noise_from_the_global_stream_is_foreseen_and_left_as_stock_leaves_it(stock, name):
    outputs, states = [], []
    for pipe in (use(stock, name), fast(stock)):
        torch.manual_seed(0)
        outputs.append(draw(pipe, generator=None, guidance_scale=2))
        states.append(torch.get_rng_state())
    assert torch.equal(*states)
    assert_same(outputs[1].images, outputs[0].images, 0.02)
    assert outputs[1].report.rounds <= 12


def test_to_another_thread_the_stand_ins_are_the_real_parts(stock):
    pipe, latents, text = fast(stock), torch.ones(1, 4, 8, 8), torch.ones(1, 24, 32)
    handlers = logging.getLogger("diffusers").handlers
    attributes, decoder = vars(stock), {*vars(stock.vae)}

    @torch.no_grad()
    def use_it():
        assert vars(stock) is attributes
        assert {*vars(stock.vae)} == decoder
        assert not any(handler.filters for handler in handlers)
        assert pipe.unet == stock.unet
        pipe.unet.note = "kept"
        assert type(pickle.loads(pickle.dumps(pipe.vae))) is type(stock.vae)
        return pipe.vae.decode(pipe.unet(latents, 5, text).sample).sample, copy.copy(pipe)

    def once():
        if not results and next(lines) == 10:
            results.append(on_another_thread(use_it))

    results, lines = [], itertools.count()
    with at_each_line(once, ["/guesser.py"]):
        image = draw(pipe, steps=8).images
    [(preview, twin)] = results
    assert stock.unet.note == "kept"
    assert torch.equal(preview, use_it()[0])
    assert torch.equal(draw(twin, steps=8).images, image)


def test_a_replay_edits_no_network():
    class Steering(Served):
        def predict(self, x, t, step):
            self.unet.step = step
            for layer in self.unet.modules():
                layer.depth = step
            self.unet.inner.weight.data.fill_(step)
            return self.unet(x, t)

    def look():
        seen.append(on_another_thread(shown))

    def shown():
        return network.step, network.inner.depth, network.inner.weight.item()

    network, seen = Field(), []
    network.inner = torch.nn.Linear(1, 1).requires_grad_(False)
    network.step = network.inner.depth = network.inner.weight.data.fill_(0).item()
    with pytest.warns(RuntimeWarning, match="changes the network"), at_each_line(look, [__file__]):
        fast(Steering(network))()
    assert all([*column] == sorted(column) for column in zip(*seen, strict=True))


def test_speculate_leaves_other_threads_their_work_and_their_streams():
    app, drawn, lock = SimpleNamespace(jobs=[], steps=[]), [], threading.Lock()

    def loop(network):
        torch.manual_seed(0)
        x = torch.randn(1, 16)
        for step, t in enumerate(torch.arange(STEPS) / STEPS):
            with lock:
                x = x - network(x, t) / STEPS
            app.steps.append((step, app.jobs is None))
        return x

    def meanwhile():
        app.jobs.append(len(app.steps))
        drawn.append((random.random(), np.random.rand()))

    with at_each_line(lambda: on_another_thread(meanwhile), [__file__]):
        result = speculate(loop, Field(), window=4)
    assert len(app.jobs) == len({*drawn}) == len(drawn)
    assert (app.jobs, len(app.steps)) == (sorted(app.jobs), STEPS)
    assert_same(result.value, loop(Field()), NEAR)
    assert result.report.rounds <= 8


def test_a_loop_that_waits_for_another_thread_does_not_hang():
    class Pausing(Habit):
        is_paused = True

        def after(self, x, step):
            if step == 3:
                has_paused.set()
            while step == 3 and self.is_paused:
                time.sleep(0.001)
            return x

    def resume():
        has_paused.wait()
        pipe.habits[0].is_paused = False

    pipe, has_paused = served([Pausing], fast), threading.Event()
    threading.Thread(target=resume, daemon=True).start()
    assert_same(on_another_thread(pipe), served([])(), NEAR)
