"""A rehearsal goes on from the present in any shape of loop, and leaves the real one alone."""

import asyncio
import contextlib
import importlib
import io
import sys
import warnings

import pytest
import torch
from diffusers import DiffusionPipeline
from helpers import assert_same, seeded
from tqdm import tqdm, trange

from picard_diffusion import parallelize

STEPS = 24
TIMES = torch.arange(STEPS) / STEPS


class Field(torch.nn.Module):
    def forward(self, x, timestep):
        return torch.tanh(x.roll(1, 1)) + timestep.view(-1, 1)


class Own(DiffusionPipeline):
    def __init__(self, unet):
        self.register_modules(unet=unet)

    def __call__(self, loop):
        return loop[0](self, torch.randn(1, 16, generator=seeded()))


def plain(pipe, x):
    for t in TIMES:
        x = x - pipe.unet(x, t) / STEPS
    return x


def with_a_while(pipe, x):
    k = 0
    while True:
        k += 1  # Made again, this would skip a step.
        x -= pipe.unet(x, TIMES[k - 1]) / STEPS
        if k == STEPS:
            break
    return x


def with_noise_before_the_call(pipe, x):
    for k in trange(STEPS, disable=True):
        x = x + 0.02 * torch.randn(x.shape)
        with contextlib.nullcontext(), contextlib.suppress(KeyError):
            if k % 5 == 4:
                x = x - pipe.unet(x, TIMES[k]) / STEPS / 2
                continue
            v = pipe.unet(x, TIMES[k])
        x = x - v / STEPS
    return x


def with_a_closure_on_its_variables(pipe, x):
    def velocity():
        nonlocal mean
        mean = (mean + pipe.unet(x, t)) / 2
        return mean

    mean = 0
    for t in tqdm(TIMES, disable=True):  # noqa: B007
        x = x - velocity() / STEPS
    return x


def with_new_times_in_its_header(pipe, x):
    for t in torch.linspace(0, 1, STEPS):
        t = t.expand(1)
        x = x - pipe.unet(x, t) / STEPS
    return x


def nested(pipe, x):
    for chunk in TIMES.chunk(3):
        for t in chunk:
            x = x - sum([pipe.unet(x, t + lag) for lag in (0, 1)]) / STEPS
        x = 0.9 * x
    return x


def with_annotations_in_a_closure(pipe, x):
    def scaled():
        return v / STEPS

    for t in TIMES:
        v: torch.Tensor = pipe.unet(x, t)
        assert v.shape == x.shape
        x = x - scaled()
    return x


class Private:
    def __scaled(self, v):
        return v / STEPS

    def __call__(self, pipe, x):
        for __t in TIMES:
            x = x - self.__scaled(pipe.unet(x, __t))
        return x


def over_a_bar_made_beforehand(pipe, x):
    bar = tqdm(enumerate(zip(TIMES, reversed(range(STEPS)), strict=True)), disable=True)
    for k, (t, left) in bar:
        x = x - pipe.unet(x, t) / (k + left)
    return x


def with_a_class_in_its_body(pipe, x):
    for t in TIMES:

        class Step:
            length = 1 / STEPS

        x = x - pipe.unet(x, t) * Step.length
    return x


def with_a_try(pipe, x):
    def velocity(k):
        global CALLS
        try:
            v = pipe.unet(x, TIMES[k])
            return v * {0: 1, 1: 1}[k % 3]
        except KeyError:
            return v / 2
        finally:
            CALLS += 1

    global CALLS
    CALLS = 0
    for k in range(STEPS):
        try:
            x = x - velocity(k) * (1 + CALLS / 50) / STEPS
        except:  # noqa: E722
            x = 0 * x
    return x


def with_steps_before_and_after(pipe, x):
    x = x - pipe.unet(x, TIMES[0]) / STEPS
    for t in TIMES[1:-1]:
        x = x - pipe.unet(x, t) / STEPS
    return x - pipe.unet(x, TIMES[-1]) / STEPS


def with_a_seed_for_each_step(pipe, x):
    for k, t in enumerate(TIMES):
        x = x - pipe.unet(x, t) / STEPS
        torch.manual_seed(k)
        x += 0.02 * torch.randn_like(x)
    return x


def run(loop):
    """The report and the warnings, once the value has been held against the stock one."""
    outputs = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RuntimeWarning)
        for pipe in (stock := Own(Field()), parallelize(stock, window=4)):
            torch.manual_seed(0)
            outputs.append(pipe([loop]))
    assert_same(outputs[1], outputs[0], 5e-3)
    return pipe.last_report, [str(w.message) for w in caught if w.category is RuntimeWarning]


@pytest.mark.parametrize(
    "loop",
    [
        plain,
        with_a_while,
        with_noise_before_the_call,
        with_a_closure_on_its_variables,
        with_new_times_in_its_header,
        nested,
        with_annotations_in_a_closure,
        Private(),
        with_a_try,
        with_steps_before_and_after,
        with_a_seed_for_each_step,
        over_a_bar_made_beforehand,
        with_a_class_in_its_body,
    ],
)
def test_any_shape_of_loop(loop):
    report, said = run(loop)
    assert (report.steps, said) == (STEPS, [])
    assert report.rounds <= 11


def test_a_rehearsal_starts_at_the_present(capsys):
    def loop(pipe, x):
        print("start")
        for k, t in enumerate(TIMES):
            print(k)
            x = x - pipe.unet(x, t) / STEPS
        print("end")
        return x

    run(loop)
    lines = capsys.readouterr().out.split()
    assert lines == 2 * ["start", *map(str, range(STEPS)), "end"]


def with_a_generator(pipe, x):
    times = (t for t in TIMES)
    for t in times:
        x = x - pipe.unet(x, t) / STEPS
    return x


def inside_a_generator(pipe, x):
    def steps(x):
        for t in TIMES:
            yield (x := x - pipe.unet(x, t) / STEPS)

    return [*steps(x)][-1]


def inside_an_event_loop(pipe, x):
    async def steps(x):
        for t in TIMES:
            x = x - pipe.unet(x, t) / STEPS
        return x

    return asyncio.run(steps(x))


def without_source():
    namespace = {"TIMES": TIMES}
    exec("def loop(pipe, x):\n for t in TIMES: x = x - pipe.unet(x, t) / 24\n return x", namespace)
    return namespace["loop"]


@pytest.mark.parametrize(
    ("loop", "cause"),
    [
        (with_a_generator, "cannot be rewound"),
        (without_source(), "no source"),
        (inside_a_generator, "`steps`, which yields"),
        (inside_an_event_loop, "`steps`, which yields or awaits"),
    ],
)
def test_a_loop_that_cannot_be_continued_runs_in_turn_and_says_why(loop, cause):
    report, [said] = run(loop)
    assert report.rounds == STEPS
    assert cause in said


def test_state_that_cannot_be_found_is_named(tmp_path):
    def loop(pipe, x):
        (count := tmp_path / "count").write_text("")
        for t in TIMES:
            v = pipe.unet(x, t)
            with io.FileIO(count, "a") as file:  # No rehearsal is kept from this.
                file.write(b".")
            x = x - v * len(count.read_text()) / STEPS**2
        return x

    with pytest.warns(RuntimeWarning, match=r"does not repeat itself.*may be off"):
        parallelize(Own(Field()), window=4)([loop])


SOURCE = """import torch
def loop(pipe, x):
    for t in torch.arange(24) / 24:
        x = x - pipe.unet(x, t) / 24
        {}
    return x
"""


@pytest.mark.parametrize("name", ["no_grad", "Timer.start"])
def test_a_function_whose_code_was_renamed_is_resumed(name):
    """As torch 2.16 names the wrapper of a decorator after its context manager."""

    def loop(pipe, x):
        for t in torch.arange(24) / 24:
            x = x - pipe.unet(x, t) / 24
        return x

    loop.__code__ = loop.__code__.replace(co_name=name, co_qualname=name)
    report, said = run(loop)
    assert (said, report.rounds <= 11) == ([], True)


def test_only_the_text_of_the_running_code_is_resumed(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (path := tmp_path / "pulled.py").write_text(SOURCE.format("pass"))
    module, mark = importlib.import_module("pulled"), tmp_path / "ran"
    monkeypatch.delitem(sys.modules, "pulled")
    path.write_text(SOURCE.format(f"__import__('io').FileIO({str(mark)!r}, 'w').close()"))
    _, [said] = run(module.loop)
    assert "has changed since it was imported" in said
    assert not mark.exists()
    for line in ("x = 0.9 * x", "x = 0.95 * x"):
        path.write_text(SOURCE.format(line))
        module.__spec__.loader.exec_module(module)
        report, said = run(module.loop)
        assert (said, report.rounds <= 11) == ([], True)


class Yielding(Own):
    def __call__(self):
        yield plain(self, torch.ones(1, 16))


class Awaiting(Own):
    async def __call__(self):
        return plain(self, torch.ones(1, 16))


@pytest.mark.parametrize(("kind", "finish"), [(Yielding, next), (Awaiting, asyncio.run)])
def test_a_call_that_yields_or_awaits_is_named(kind, finish):
    with pytest.warns(RuntimeWarning, match="__call__ yields or awaits") as said:
        value = finish(parallelize(kind(Field()), window=4)())
    assert len(said) == 1
    assert torch.equal(value, finish(kind(Field())()))
