"""The plain loop's value, or a word that names the cause: on loops and networks made from parts."""

import itertools
import os
import sys
import warnings
from collections import deque
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from helpers import assert_same, seeded
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from torch import nn

from picard_diffusion import speculate

STEPS, NEAR = 24, 5e-3
MEAN = 0


def field(x, t, shift=0.0):
    return torch.tanh(x.roll(1, 1) + shift) + t[:, None]


def gated(time_of):
    """Active for the middle of the run only, so that a test at its start sees nothing."""

    def network(x, t, shift):
        time = time_of(t)
        return field(x, t, shift) + 3 * ((time > 0.31) & (time < 0.57))

    return network


def centred_later(x, t, shift):
    return field(x, t, shift) + torch.where(t[:, None] > 0.5, x.mean(0), 0)


#: Whether its calls may be merged, and the network.
NETWORKS = {
    "plain": (True, field),
    "gate by row": (True, gated(lambda t: t[:, None])),
    "gate by the first time": (False, gated(lambda t: t[0])),
    "gate by the mean time": (False, gated(torch.mean)),
    "gate by the last time": (False, gated(lambda t: t.flip(0)[:, None])),
    "gate on the host": (False, gated(lambda t: t.tolist()[0])),
    "gate through numpy": (False, gated(lambda t: float(t.numpy().max()))),
    "rows mixed later": (False, centred_later),
    "by batch size": (False, lambda x, t, shift: field(x, t, shift) * (1 + (len(x) > 2))),
}


@dataclass(slots=True)
class Slotted:
    mean: object = 0


def in_a_closure():
    mean = 0

    def smooth(v):
        nonlocal mean
        mean = 0.5 * mean + 0.5 * v
        return mean

    return smooth


def in_a_global():
    def smooth(v):
        global MEAN
        MEAN = 0.5 * MEAN + 0.5 * v
        return MEAN

    sys.modules[__name__].MEAN = 0
    return smooth


def in_an_attribute(make):
    def made():
        holder = make()

        def smooth(v):
            holder.mean = 0.5 * holder.mean + 0.5 * v
            return holder.mean

        return smooth

    return made


def in_a_deque():
    memory = {"last": [deque(maxlen=3)]}
    return lambda v: memory["last"][0].append(v) or sum(memory["last"][0]) / 3


class LastThree(dict):
    """Keeps the order of its keys beside them, as the cache of a Brownian tree does."""

    def __init__(self):
        self.order = []

    def __setitem__(self, key, value):
        if len(self.order) == 3:
            del self[self.order.pop(0)]
        self.order.append(key)
        super().__setitem__(key, value)


def in_a_dict_of_its_own():
    last = LastThree()
    return lambda v: last.__setitem__(object(), v) or sum(last.values()) / 3


def in_a_tensor():
    mean = torch.zeros(16)
    return lambda v: v / 2 + mean.lerp_(v.mean(0), 0.5) / 2


def in_an_array():
    mean = np.zeros(16, dtype=np.float32)

    def smooth(v):
        mean[:] = (mean + v[0].numpy()) / 2
        return (v + torch.tensor(mean)) / 2

    return smooth


def in_a_buffer():
    class Smooth(nn.Module):
        def forward(self, v):
            self.mean = (self.mean + v) / 2
            return self.mean

    smooth = Smooth()
    smooth.register_buffer("mean", torch.zeros(()))
    return smooth


def in_a_counter():
    counter = itertools.count()
    return lambda v: v * (1 + next(counter) / 50)


STATES = {
    "none": lambda: lambda v: v,
    "closure": in_a_closure,
    "global": in_a_global,
    "attribute": in_an_attribute(lambda: SimpleNamespace(mean=0)),
    "slot": in_an_attribute(Slotted),
    "class": in_an_attribute(lambda: type("Holder", (), {"mean": 0})),
    "deque": in_a_deque,
    "dict": in_a_dict_of_its_own,
    "tensor": in_a_tensor,
    "buffer": in_a_buffer,
    "counter": in_a_counter,
}


@dataclass(frozen=True)
class Sampler:
    rows: int = 1
    calls: str = "one"
    noise: float = 0.0
    is_multistep: bool = False
    state: str = "none"
    shift_changes: bool = False

    def loop(self):
        """A new loop, with state of its own."""
        smooth, generator = STATES[self.state](), seeded(1)

        def velocity(network, x, t, shift):
            if self.calls == "a pair in one":
                plain, prompted = network(torch.cat([x, x + 0.1]), t.repeat(2), shift).chunk(2)
            elif self.calls == "two" or (self.calls == "two at first" and t[0] < 0.4):
                plain, prompted = network(x, t, shift), network(x, t, shift + 0.3)
            else:
                return network(x, t, shift)
            return plain + 2 * (prompted - plain)

        def run(network):
            x, last = torch.randn(self.rows, 16, generator=generator), None
            for k in range(STEPS):
                shift = 0.5 if self.shift_changes and k > 9 else 0.0
                v = smooth(velocity(network, x, torch.full((self.rows,), k / STEPS), shift))
                lead = 1.5 * v - 0.5 * last if self.is_multistep and last is not None else v
                x, last = x - lead / STEPS, v
                x = x + self.noise * torch.randn(x.shape, generator=generator)
            return x

        return run


SAMPLERS = st.builds(
    Sampler,
    rows=st.sampled_from([1, 2]),
    calls=st.sampled_from(["one", "two", "two at first", "a pair in one"]),
    noise=st.sampled_from([0.0, 0.05]),
    is_multistep=st.booleans(),
    state=st.sampled_from([*STATES]),
    shift_changes=st.booleans(),
)


def assert_promise(sampler, network, window=4):
    def fresh(*args):  # What tests have shown of a network is kept for that object.
        return network(*args)

    expected = sampler.loop()(fresh)
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        result = speculate(sampler.loop(), fresh, window=window)
    assert_same(result.value, expected, NEAR)
    assert result.report.steps == STEPS
    return result.report


@settings(
    max_examples=int(os.environ.get("EXAMPLES", 40)),
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=[*HealthCheck],
)
@given(SAMPLERS, st.sampled_from([*NETWORKS]), st.sampled_from([2, 4, 8]))
def test_any_loop_with_any_network(sampler, network, window):
    report = assert_promise(sampler, NETWORKS[network][1], window)
    assert report.rounds <= (21 if window == 2 else 17)


@pytest.mark.parametrize("state", STATES)
def test_state_outside_the_loop(state):
    assert assert_promise(Sampler(state=state), field).rounds <= 10


@pytest.mark.parametrize("name", NETWORKS)
def test_calls_are_merged_only_on_a_ground_that_holds_for_the_whole_run(name):
    (may_merge, network), rows = NETWORKS[name], []

    def counted(x, t, shift):
        rows.append(len(x))
        return network(x, t, shift)

    assert assert_promise(Sampler(), counted).rounds <= 13
    assert (max(rows[-8:]) > 2) == may_merge


def in_a_file(path):
    def smooth(v):
        torch.save(mean := (torch.load(path) + v) / 2, path)
        return mean

    torch.save(torch.zeros(()), path)
    return smooth


@pytest.mark.parametrize("make", [in_a_file, lambda _: in_an_array()], ids=["file", "array"])
def test_state_that_torch_does_not_see_is_named_and_left_as_it_is(make, tmp_path):
    def loop(network):
        x, smooth = torch.randn(1, 16, generator=seeded()), make(tmp_path / "mean")
        for k in range(STEPS):
            x = x - smooth(network(x, torch.tensor([k / STEPS]))) / STEPS
        return x

    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        result = speculate(loop, field, window=4)
    assert_same(result.value, loop(field), NEAR)
    assert result.report.rounds <= 0.75 * STEPS or "make it with torch" in str(said[0].message)


def test_a_list_that_the_loop_fills_holds_the_real_steps_only():
    path = []

    def loop(network):
        return Sampler().loop()(lambda x, *args: path.append(x) or network(x, *args))

    speculate(loop, field, window=4)
    assert len(path) == STEPS


def test_a_network_that_reads_what_the_loop_sets():
    setting = {"gain": 1.0}

    def network(x, t, shift):
        return setting["gain"] * field(x, t, shift)

    def loop(given):
        def call(x, t, shift):
            setting["gain"] = 1.0 if t[0] < 0.4 else 2.0
            return given(x, t, shift)

        return Sampler().loop()(call)

    result = speculate(loop, network, window=4)
    assert_same(result.value, loop(network), NEAR)
    assert result.report.rounds <= 13


def test_a_network_that_goes_by_its_count_of_calls_is_refused():
    calls = 0

    def network(x, t, shift):
        nonlocal calls
        calls += 1
        return field(x, t, shift) * (1 + (calls > 20))

    with pytest.raises(ValueError, match="answers one call in two ways"):
        speculate(Sampler().loop(), network, window=4)


class Research(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = nn.Linear(16, 16).requires_grad_(False)

    def forward(self, x, t, shift):
        return self.without_forward(x, t, shift)

    def without_forward(self, x, t, shift):
        return field(self.layer(x), t, shift)

    def forward_with_cfg(self, x, t, shift):
        plain, prompted = self.forward(torch.cat([x, x + 0.1]), t.repeat(2), shift).chunk(2)
        return plain + 2 * (prompted - plain)

    def sample(self):
        return Sampler().loop()(self)


def held(network):
    def loop(given):
        owner.model = given
        try:
            return Sampler().loop()(lambda *args: owner.model(*args))
        finally:
            owner.model = network

    owner = SimpleNamespace(model=network)
    return loop


@pytest.mark.parametrize(
    "make",
    [
        held,
        lambda _: lambda network: Sampler().loop()(network.forward_with_cfg),
        lambda _: lambda network: Sampler().loop()(network.without_forward),
        lambda _: lambda network: network.sample(),
    ],
    ids=["holder", "method", "method on the layers", "loop in a method"],
)
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_the_ways_in_which_research_code_holds_its_network(make):
    network = Research()
    result = speculate(make(network), network, window=4)
    assert_same(result.value, make(network)(network), NEAR)
    assert (result.report.steps, result.report.rounds <= 9) == (STEPS, True)


def test_a_method_that_keeps_its_state_on_the_network():
    class Smooth(Research):
        mean = 0

        def smoothed(self, x, t, shift):
            self.mean = (self.forward(x, t, shift) + self.mean) / 2
            return self.mean

    def loop(network):
        return Sampler().loop()(network.smoothed)

    network = Smooth()
    expected, network.mean = loop(network), 0
    with pytest.warns(RuntimeWarning, match="changes the network at every step"):
        assert_same(speculate(loop, network, window=4).value, expected)


def test_a_list_that_the_network_uses_up_is_used_up_for_the_loop_too():
    def network(x, t, shifts):
        return field(x, t, shifts.pop() if shifts else 0.0)

    def loop(given):
        shifts = [1.0]
        return Sampler().loop()(lambda x, t, _: given(x, t, shifts))

    result = speculate(loop, network, window=4)
    assert_same(result.value, loop(network), NEAR)
    assert result.report.rounds <= 11
