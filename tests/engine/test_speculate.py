"""`speculate` against the plain loop."""

from dataclasses import dataclass
from typing import NamedTuple

import loops
import numpy as np
import pytest
import torch
from diffusers import DPMSolverMultistepScheduler
from diffusers.models.modeling_outputs import Transformer2DModelOutput
from helpers import assert_same, seeded
from loops import Denoiser, ancestral, checked_run, euler

from picard_diffusion import speculate

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def run(loop, network=None, **settings):
    return checked_run(loop, network, 1e-5 if settings.get("tolerance") == 0 else 5e-3, **settings)


def rows_seen(network):
    rows = []
    network.register_forward_pre_hook(lambda _, args: rows.append(len(args[0])))
    return rows


@pytest.mark.parametrize(
    ("loop", "steps"), [(euler, 32), (ancestral, 48), (loops.heun, 32), (loops.guided, 32)]
)
def test_the_plain_value_in_fewer_rounds(loop, steps):
    report = run(loop).report
    assert report.steps == steps
    assert report.rounds < (0.6 if loop is loops.heun else 0.55) * steps
    exact = run(loop, tolerance=0).report
    assert exact.rounds <= steps < exact.evaluations
    assert run(loop, window=1).report.wavefront == tuple(range(k, k + 1) for k in range(steps))


class Pair(NamedTuple):
    clean: torch.Tensor
    note: str


@dataclass(slots=True)
class State:
    x: torch.Tensor
    level: dict


@pytest.mark.parametrize(
    ("wrap", "unwrap"),
    [
        (lambda y: (y, None), lambda out: out[0]),
        (lambda y: Pair(y, "hello"), lambda out: out.clean),
        (Transformer2DModelOutput, lambda out: out.sample),
        (lambda y: {"rows": list(y)}, lambda out: torch.stack(out["rows"])),
    ],
)
def test_any_arguments_and_any_output(wrap, unwrap):
    denoiser = Denoiser()

    def network(name, state, *, table, activation):
        return wrap(activation(denoiser(state.x, state.level["sigma"])) * float(table[name]))

    def loop(given):
        extra = {"table": np.ones(2), "activation": torch.clone}
        return euler(lambda x, sigma: unwrap(given(1, State(x, {"sigma": sigma}), **extra)))

    assert run(loop, network).report.rounds < 16


def test_a_round_is_one_batch_where_that_gives_the_same():
    network = Denoiser()
    speculate(euler, network, window=4)
    rows = rows_seen(network)
    report = speculate(euler, network, window=4).report
    assert rows == [2 * len(steps) for steps in report.wavefront]
    rows.clear()
    run(euler, network, max_batch_size=3)
    assert max(rows[32:]) <= 3


@pytest.mark.parametrize(
    "flaw",
    [
        lambda net, x, sigma: net(x, sigma) + 0.05 * x.mean(0),
        lambda net, x, sigma: net(x, sigma[0]),
        lambda net, x, sigma: net(x, sigma.item() if len(x) == 1 else sigma.view(2)),
    ],
)
def test_rows_that_interact_are_never_merged(flaw):
    net = Denoiser()
    assert run(euler, lambda x, sigma: flaw(net, x, sigma), tolerance=0).report.evaluations > 32


def test_a_scheduler_from_outside_the_loop_keeps_its_place():
    scheduler = DPMSolverMultistepScheduler(prediction_type="sample")

    def loop(network):
        scheduler.set_timesteps(24)
        x = torch.randn(2, 16)
        for t, sigma in zip(scheduler.timesteps, scheduler.sigmas, strict=False):
            x = scheduler.step(network(x * (1 + sigma**2).sqrt(), sigma), t, x).prev_sample
        return x

    assert run(loop).report.rounds < 14


def outside_generator():
    generator = seeded()
    return lambda network: ancestral(network, generator)


def hidden_generator():
    holder = iter(lambda generator=seeded(): generator, None)  # noqa: B008
    return lambda network: ancestral(network, next(holder))


def outside_tensor():
    x = torch.ones(2, 16)

    def loop(network):
        for _ in range(12):
            x[:].add_(network(x, 1.0), alpha=-0.1)
        return x

    return loop


@pytest.mark.parametrize("make", [outside_generator, hidden_generator, outside_tensor])
def test_a_loop_may_use_streams_and_tensors_from_outside(make):
    expected, result = make()(Denoiser()), speculate(make(), Denoiser(), window=4)
    assert_same(result.value, expected, 5e-3)
    assert result.report.rounds <= 0.75 * result.report.steps


def test_a_loop_may_change_the_network_as_it_goes():
    class Scaled(Denoiser):
        def forward(self, x, sigma):
            return self.scale * super().forward(x, sigma)

    def loop(network):
        def scaled(x, sigma):
            network.scale = 1.0 if sigma[0] > 1 else 0.5
            return network(x, sigma)

        return euler(scaled)

    assert run(loop, Scaled()).report.rounds < 20


def test_a_network_that_writes_to_its_arguments_runs_in_turn():
    denoiser = Denoiser()

    def network(x, sigma, cache):
        cache.append(x)
        return denoiser(x, sigma) / len(cache)

    def loop(given):
        cache = []
        return euler(lambda x, sigma: given(x, sigma, cache))

    with pytest.warns(RuntimeWarning, match="writes to its arguments"):
        assert run(loop, network).report.rounds == 32


def test_guidance_by_gradient_runs_in_turn():
    def loop(network):
        def steered(x, sigma):
            clean = network(x := x.detach().requires_grad_(), sigma)
            return (clean - torch.autograd.grad(clean.square().mean(), x)[0]).detach()

        return euler(steered)

    with pytest.warns(RuntimeWarning, match="require gradients"):
        run(loop)


def test_a_network_that_remembers_is_refused():
    last = []

    def network(x, sigma):
        last.append(x)
        return sum(last[-2:]) / 4

    with pytest.raises(ValueError, match="answers one call in two ways"):
        speculate(euler, network, window=4)


def test_a_guess_that_the_network_rejects_is_no_error():
    denoiser, path = Denoiser(), []
    euler(lambda x, sigma: path.append(x) or denoiser(x, sigma))

    def network(x, sigma):
        if sigma.min() < 5 and not any(map(x.allclose, path)):
            raise ValueError("off the path")
        return denoiser(x, sigma)

    with pytest.warns(RuntimeWarning, match="off the path"):
        speculate(euler, network, window=4, tolerance=0)


def test_the_networks_own_error_comes_through():
    with pytest.raises(RuntimeError, match="size of tensor"):
        speculate(lambda network: network(torch.ones(2, 3), 1.0), Denoiser(), window=4)


def test_a_loop_that_bypasses_its_argument_is_told():
    network = Denoiser()
    with pytest.warns(RuntimeWarning, match="never called"):
        run(lambda _: euler(network), network)


@pytest.mark.parametrize("mode", [torch.inference_mode, torch.no_grad])
def test_under_the_usual_modes(mode):
    with mode():
        assert run(ancestral).report.rounds < 24
    assert run(mode()(ancestral)).report.rounds < 24


def test_the_automatic_window_gives_the_plain_value():
    first, second = (run(euler, window="auto") for _ in range(2))
    assert first.report == second.report


def test_bad_arguments_name_the_mend():
    with pytest.raises(TypeError, match="Swap"):
        speculate(Denoiser(), euler)
    with pytest.raises(ValueError, match="window must be"):
        speculate(euler, Denoiser(), window=0)
