"""The shape of the code around the calls does not matter to the tape."""

import asyncio
import contextlib
import warnings

import pytest
import torch
from applications import Field
from diffusers import DiffusionPipeline
from helpers import assert_same, seeded
from tqdm import tqdm, trange

from picard_diffusion import parallelize

STEPS = 24
TIMES = torch.arange(STEPS) / STEPS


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
        k += 1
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


def over_a_bar_made_beforehand(pipe, x):
    bar = tqdm(enumerate(zip(TIMES, reversed(range(STEPS)), strict=True)), disable=True)
    for k, (t, left) in bar:
        x = x - pipe.unet(x, t) / (k + left)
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
        with_a_closure_on_its_variables,
        with_new_times_in_its_header,
        nested,
        with_a_try,
        with_steps_before_and_after,
        with_a_seed_for_each_step,
        over_a_bar_made_beforehand,
    ],
)
def test_any_shape_of_loop(loop):
    report, said = run(loop)
    assert (report.steps, said) == (STEPS, [])
    assert report.rounds <= 11


def test_a_loop_that_takes_another_branch_at_every_fifth_step():
    report, said = run(with_noise_before_the_call)
    assert (report.rounds <= 13, said) == (True, [])


def test_the_loop_runs_once(capsys):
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
    "loop", [with_a_generator, without_source(), inside_a_generator, inside_an_event_loop]
)
def test_a_loop_that_no_frame_could_resume(loop):
    report, said = run(loop)
    assert (report.rounds <= 11, said) == (True, [])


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
