"""`posterior` from all zeros, against closed forms, quadrature and exact Hamiltonian runs."""

import functools
import io
import math
import re
import sys

import pytest
import torch
from benchmarks import regressions
from helpers import seeded, slow
from torch.distributions import Normal

from picard_diffusion import langevin
from picard_diffusion.langevin.posterior import fitting, geometry

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
F32, F64 = torch.float32, torch.float64
MEAN, DEVIATION = torch.tensor([3.0, -500.0, 0.0]), torch.tensor([0.01, 100.0, 1.0])


def gaussian(x):
    return -((x - MEAN) / DEVIATION).square().sum(-1) / 2


def fit_of(log_density, d=3, chains=4, dtype=F32, seed=0, **options):
    x0 = torch.zeros(chains, d, dtype=dtype)
    return langevin.posterior(log_density, x0, generator=seeded(seed), **options)


def assert_close_to(fit, moments):
    """The promise: means within 0.1 standard deviations, and standard deviations within 10%."""
    assert max(regressions.errors(fit.draws, moments)) < 0.1


@pytest.mark.parametrize(
    ("make", "dtype"),
    [
        (regressions.diabetes, F32),
        (regressions.collinear, F64),
        (regressions.wine, F32),
        (regressions.chin_ups, F64),
        slow(regressions.cancer, F32),
        slow(regressions.groups, F64),
        slow(functools.partial(regressions.collinear, 50, 300), F32),
        slow(functools.partial(regressions.collinear, 200, 600), F64),
    ],
)
def test_regressions(make, dtype, request):
    model = make()
    fit = fit_of(model.log_density(dtype), model.d, dtype=dtype)
    assert (fit.draws.shape, fit.draws.dtype) == ((4, 1000, model.d), dtype)
    assert_close_to(fit, model.moments)
    assert fit.ess.min() > 1500
    if make is regressions.groups:
        request.applymarker(pytest.mark.xfail(reason="a round advances about 3.5 steps here"))
    assert fit.report.rounds < fit.report.steps / 4


@pytest.mark.parametrize(("d", "dtype"), [(2, F32), (20, F64), slow(200, F64)])
def test_a_rotated_gaussian_with_a_condition_number_of_1e8(d, dtype):
    axes = torch.linalg.qr(torch.randn(d, d, generator=seeded(), dtype=F64))[0]
    root = (axes * torch.logspace(-2, 2, d, dtype=F64)).to(dtype)
    fit = fit_of(lambda x: -((x - 3) @ root).square().sum() / 2, d, dtype=dtype)
    white = (fit.draws - 3) @ root  # The narrow directions count as much as the wide ones.
    assert max(regressions.errors(white, (torch.zeros(d), torch.ones(d)))) < 0.1


def test_a_large_d_takes_a_diagonal_preconditioner():
    d = geometry.DENSE + 1
    deviations = torch.logspace(-2, 2, d)
    fit = fit_of(lambda x: -((x - 1) / deviations).square().sum() / 2, d, chains=2, draws=600)
    errors = regressions.errors(fit.draws, (torch.ones(d), deviations))
    assert max(errors) < 5 / fit.ess.median().sqrt()


@pytest.mark.slow
def test_the_reported_bias_covers_the_true_one():
    """The log of a Gamma(3) variable is skewed. 400 chains leave a standard error of 0.002."""
    three = torch.tensor([3.0], dtype=F64)
    moments = three.digamma(), three.polygamma(1).sqrt()
    loose, strict = (
        fit_of(lambda x: (3 * x - x.exp()).sum(), 1, 400, draws=500, bias=bias)
        for bias in (0.5, 0.01)
    )
    assert strict.step_size < loose.step_size
    assert strict.bias.max() <= 0.01 < loose.bias.max()
    for fit in (loose, strict):
        assert max(regressions.errors(fit.draws, moments)) < fit.bias + 3 / fit.ess.sqrt()


def branching(x):
    return gaussian(x) if x[0] < 1e9 else -x.sum()


def in_place(x):
    x -= MEAN
    return -(x / DEVIATION).square().sum() / 2


@pytest.mark.parametrize(
    "log_density",
    [
        lambda x: gaussian(x[:, :]),
        lambda x: gaussian(x[:, :])[:, None],
        lambda x: gaussian(x[:, :]) + 0 * x.max().item(),
        lambda x: gaussian(x) + 0 * x.max().item(),
        lambda x: Normal(x, DEVIATION).log_prob(MEAN).sum(),
        lambda x: gaussian(x.double()),
        in_place,
    ],
    ids=["batch", "column", "untraced batch", "untraced either", "distribution", "double", "write"],
)
def test_every_form_of_log_density_runs_in_parallel(log_density):
    fit = fit_of(log_density)
    assert_close_to(fit, (MEAN, DEVIATION))
    assert fit.report.rounds < fit.report.steps / 20


@pytest.mark.slow
def test_a_density_that_vmap_cannot_trace_runs_point_by_point(caplog):
    with pytest.warns(RuntimeWarning, match="effective sample size"):
        fit = fit_of(branching, chains=4, draws=50, bias=0.1)
    assert "one point at a time" in caplog.text
    assert max(regressions.errors(fit.draws, (MEAN, DEVIATION))) < 4 / fit.ess.min().sqrt()


def test_a_seed_repeats_and_leaves_the_global_stream_and_the_start_alone():
    x0, state = torch.zeros(2, 3, requires_grad=True), torch.get_rng_state()
    first = langevin.posterior(gaussian, x0, generator=seeded())
    with torch.inference_mode():
        second = fit_of(gaussian, chains=2)
    assert torch.equal(first.draws, second.draws)
    assert not torch.equal(first.draws, fit_of(gaussian, chains=2, seed=1).draws)
    assert torch.equal(state, torch.get_rng_state())
    assert not x0.any()
    assert not first.draws.requires_grad


@pytest.mark.cuda
def test_results_stay_on_the_device():
    x0 = torch.zeros(4, 3, device="cuda")
    fit = langevin.posterior(lambda x: -(x - 2).square().sum() / 2, x0, generator=seeded())
    assert {fit.draws.device, fit.rhat.device, fit.ess.device, fit.bias.device} == {x0.device}
    assert_close_to(fit, (torch.full((3,), 2.0), torch.ones(3)))


@pytest.mark.parametrize("progress", [True, False])
def test_a_long_run_draws_a_bar_on_a_terminal(progress, monkeypatch):
    terminal = io.StringIO()
    terminal.isatty = lambda: True
    monkeypatch.setattr(sys, "stderr", terminal)
    monkeypatch.setattr(fitting, "_QUIET_SECONDS", 0)
    steps = fit_of(gaussian, progress=progress).report.steps
    assert (f"{steps}/{steps}" in terminal.getvalue()) == progress


def two_modes(x):
    return torch.logaddexp(-(x[0] - 6).square() / 2, -(x[0] + 6).square() / 2) - x[1] ** 2


def funnel(x):
    return -(x[0] ** 2) / 18 - (len(x) - 1) * x[0] / 2 - x[1:].square().sum() / x[0].exp() / 2


@pytest.mark.parametrize("starts", [[-5, 5, 6, 7], [0], [5] * 30 + [-5]], ids=len)
def test_two_modes_get_a_warning(starts):
    x0 = torch.tensor([[start, 0.0] for start in starts])
    with pytest.warns(RuntimeWarning) as caught:
        langevin.posterior(two_modes, x0, 500, generator=seeded())
    assert "several modes, which differ in coordinate 0." in str(caught[0].message)
    assert caught[0].filename == __file__


def test_a_start_in_a_mode_of_no_weight_is_moved():
    x0 = torch.tensor([[-20.0], [20.0]])
    fit = langevin.posterior(
        lambda x: torch.logaddexp(-((x - 20) ** 2) / 2, -((x + 20) ** 2) / 2 - 50).sum(),
        x0,
        generator=seeded(),
    )
    assert_close_to(fit, (torch.tensor([20.0]), torch.ones(1)))


@pytest.mark.parametrize(
    ("log_density", "d", "message"),
    [
        (funnel, 10, "non-centred"),
        slow(funnel, 2, "non-centred"),
        slow(regressions.groups(is_centred=True).log_density(), 10, "non-centred"),
        slow(lambda x: -x.square().log1p().sum(), 2, "far from log-concave"),
        (lambda x: -((x[0] + x[1]) ** 2) - x[2] ** 2, 3, "R-hat.* coordinates 0, 1,.*improper"),
        (lambda x: -x.square().sum() + 3 * x.detach().sum(), 2, "does not match its values"),
        (lambda x: (x - 1).square().sum(), 2, "check the sign"),
    ],
    ids=["funnel", "small funnel", "centred", "Cauchy", "improper", "hidden term", "sign"],
)
def test_a_target_that_it_cannot_sample_gets_a_warning(log_density, d, message):
    with pytest.warns(RuntimeWarning) as caught:
        fit_of(log_density, d, dtype=F64, draws=200)
    assert any(re.search(message, str(warning.message)) for warning in caught)


def test_a_bias_that_is_out_of_reach_gets_a_warning():
    with pytest.warns(RuntimeWarning, match=r"bias of up to .* coordinates 0, 1, 2, above bias="):
        fit_of(gaussian, chains=16, draws=100, bias=1e-9)


@pytest.mark.parametrize(
    ("log_density", "error", "message"),
    [
        (None, ValueError, "must be a function"),
        (lambda x: -x.square(), ValueError, r"not shape \(3,\): sum"),
        (lambda x: 1.0, ValueError, "not float"),
        (lambda x: x.log().sum(), ValueError, r"is -inf at x0\[0\].*logarithm"),
        (lambda x: -x.abs().sqrt().sum(), ValueError, "not finite at x0.*coordinates 0, 1, 2"),
        (lambda x: gaussian(x).detach(), ValueError, "has no gradient"),
        (lambda x: -x[:2].square().sum(), ValueError, "no gradient in coordinate 2"),
        (lambda x: -((x - 1e5 - 1e-3) * 500).square().sum(), ValueError, "too coarse.*float64"),
        (lambda x: gaussian(x + torch.randn(3)), ValueError, "two values at one point"),
        (lambda x: x @ torch.ones(3, dtype=F64), RuntimeError, "width, dtype and device"),
        (lambda x: (-x * x).where(x > -1, -math.inf).sum(), FloatingPointError, "real line"),
    ],
)
def test_a_faulty_density_is_named(log_density, error, message):
    with pytest.raises(error, match=message):
        fit_of(log_density)


@pytest.mark.parametrize(
    "bad",
    [{"x0": torch.zeros(3)}, {"draws": 3}, {"draws": 1e3}, {"bias": 0}, {"window": 0}],
    ids=str,
)
def test_bad_arguments_are_named(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        langevin.posterior(pytest.fail, **{"x0": torch.zeros(1, 3)} | bad)


def test_too_many_draws_are_refused_before_the_run():
    with pytest.raises(MemoryError, match="fewer draws"):
        fit_of(gaussian, draws=10**13)
