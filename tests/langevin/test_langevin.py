"""Langevin sampling against plain loops, closed forms and quadrature."""

import math
import subprocess
import sys

import pytest
import torch
from helpers import seeded

from picard_diffusion import langevin

pytestmark = pytest.mark.filterwarnings("ignore:The chains have not settled")  # Runs are short.

F64 = torch.float64
ROTATION = torch.linalg.qr(torch.randn(3, 3, generator=seeded(), dtype=F64))[0]
PRECISION = ROTATION * torch.tensor([1.0, 5.0, 25.0], dtype=F64) @ ROTATION.T
MEAN = torch.tensor([1.0, -2.0, 0.5], dtype=F64)


def gaussian(x):
    return (x - MEAN.to(x)) @ PRECISION.to(x)


def soft(x):
    """Strongly convex, and not Gaussian."""
    return x + torch.tanh(2 * x.roll(1, -1) + 2 * x) + torch.tanh(2 * x.roll(-1, -1) + 2 * x)


def increments(x0, step_size, steps, seed=0):
    """The noise of a seed, (steps, chains, d): the moves of a chain without drift."""
    options = {"step_size": step_size, "steps": steps, "window": 1, "thin": 1}
    path = langevin.sample(torch.zeros_like, 0 * x0, generator=seeded(seed), **options).path
    return path.diff(dim=1, prepend=0 * x0[:, None]).transpose(0, 1)


def plain_chain(grad, x, step_size, steps):
    states = []
    for noise in increments(x, step_size, steps):
        states.append(x := x - step_size * grad(x) + noise)
    return torch.stack(states, dim=1)


X0 = torch.randn(2, 3, generator=seeded(3), dtype=F64)


@pytest.mark.filterwarnings("ignore:depth")
@pytest.mark.parametrize(("depth", "inner"), [(1, 1), (2, 3), (6, 2)])
def test_algorithm_1_equals_a_plain_triple_loop(depth, inner):
    slices, points, step = 4, 5, 0.02
    noise = increments(X0, step, slices * points).unflatten(0, (slices, points))

    def sweep(n, entry, gradients):
        return [entry - step * sum(gradients[:m]) + noise[n, :m].sum(0) for m in range(points + 1)]

    grid = []
    for n in range(slices):
        entry = grid[-1][-1] if n else X0
        grid.append(sweep(n, entry, [soft(entry)] * points))
    for _ in range(depth):
        for n in range(slices):
            grid[n][0] = entry = grid[n - 1][-1] if n else X0
            for _ in range(inner):
                grid[n] = sweep(n, entry, [soft(x) for x in grid[n]])

    calls = []
    result = langevin.sample(
        lambda x: calls.append(len(x)) or soft(x),
        X0,
        step_size=step,
        steps=slices * points,
        generator=seeded(),
        num_slices=slices,
        depth=depth,
        inner_iterations=inner,
    )
    torch.testing.assert_close(result.sample, grid[-1][-1], rtol=0, atol=1e-12)
    assert result.report.rounds == len(calls) <= slices + (slices + depth) * inner
    assert result.report.evaluations * len(X0) == sum(calls)


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"window": 1}, 1e-12),
        ({"window": 7, "tolerance": 0}, 1e-12),
        ({"window": 64}, 0.01),
        ({"window": 5000, "tolerance": 1e-9}, 1e-7),
        ({"num_slices": 60, "depth": 8}, 1e-9),
    ],
    ids=str,
)
def test_every_form_reaches_the_sequential_chain(options, error):
    expected = plain_chain(soft, X0, 0.002, 600)
    generator = seeded()
    result = langevin.sample(
        soft, X0, step_size=0.002, steps=600, thin=7, generator=generator, **options
    )
    torch.testing.assert_close(result.path, expected[:, 6::7], rtol=0, atol=error)
    torch.testing.assert_close(result.sample, expected[:, -1], rtol=0, atol=error)
    if options.get("window", 0) >= 64:
        assert result.report.rounds < 60

    sequential = seeded()
    langevin.sample(soft, X0, step_size=0.002, steps=600, window=1, generator=sequential)
    assert torch.equal(generator.get_state(), sequential.get_state())


@pytest.mark.parametrize("d", [10, 200], ids=["rotated", "diagonal"])
def test_a_stiff_gaussian_takes_about_one_sweep_a_window(d):
    """Plain Picard sweeps advance some five steps a round here."""
    square = torch.randn(d, d, dtype=F64, generator=seeded())
    axes = torch.linalg.qr(square)[0] if d == 10 else torch.eye(d, dtype=F64)
    precision = axes * torch.logspace(0, 1, d, dtype=F64) @ axes.T
    grad, x0 = lambda x: x @ precision, torch.ones(1, d, dtype=F64)
    result = langevin.sample(grad, x0, step_size=0.01, steps=2560, generator=seeded())
    expected = plain_chain(grad, x0, 0.01, 2560)[:, -1]
    torch.testing.assert_close(result.sample, expected, rtol=0, atol=0.002)
    assert result.report.rounds <= 15


def assert_moments(draws, mean, covariance):
    """Within four standard errors of independent draws."""
    count, centred = len(draws), draws - mean
    assert (centred.mean(0).abs() < 4 * (covariance.diag() / count).sqrt()).all()
    products = centred[:, :, None] * centred[:, None, :]
    assert ((products.mean(0) - covariance).abs() < 4 * products.std(0) / count**0.5).all()


@pytest.mark.parametrize("dtype", [torch.float32, F64])
@pytest.mark.parametrize("device", ["cpu", pytest.param("cuda", marks=pytest.mark.cuda)])
def test_moments_of_an_ill_conditioned_gaussian(device, dtype):
    step, x0 = 0.01, torch.zeros(2000, 3, dtype=dtype, device=device)
    result = langevin.sample(gaussian, x0, step_size=step, steps=800, window=16, generator=seeded())
    assert (result.sample.dtype, result.sample.device) == (dtype, x0.device)
    with_bias = (PRECISION - step / 2 * PRECISION @ PRECISION).inverse()
    assert_moments(result.sample.cpu().double(), MEAN, with_bias)


@pytest.mark.parametrize("diagonal", [False, True])
def test_a_preconditioner_undoes_bad_scaling(diagonal):
    scales = torch.tensor([1e-3, 1.0, 1e3], dtype=F64)
    covariance = (torch.eye(3).double() if diagonal else PRECISION.inverse()) * scales.outer(scales)
    precision = covariance.inverse()
    result = langevin.sample(
        lambda x: x @ precision,
        scales.repeat(2000, 1),
        step_size=0.05,
        steps=200,
        window=16,
        generator=seeded(),
        preconditioner=covariance.diag() if diagonal else covariance,
    )
    assert_moments(result.sample, torch.zeros(3), covariance / (1 - 0.05 / 2))


def test_logistic_regression_against_quadrature():
    features = torch.randn(20, 2, generator=seeded(), dtype=F64)
    signs = (features @ torch.tensor([1.0, -1.0]).double() + features.flip(0)[:, 0]).sign()

    def log_density(w):
        return torch.nn.functional.logsigmoid(signs * (features @ w)).sum() - w @ w / 2

    grid = torch.cartesian_prod(*[torch.linspace(-5, 5, 201, dtype=F64)] * 2)
    weights = torch.vmap(log_density)(grid).softmax(0)
    mean = weights @ grid
    covariance = (grid - mean).T * weights @ (grid - mean)

    x0, grad = torch.zeros(1000, 2, dtype=F64), langevin.gradient_of(log_density)
    result = langevin.sample(grad, x0, step_size=0.005, steps=600, window=32, generator=seeded())
    assert_moments(result.sample, mean, covariance)


@pytest.mark.slow
@pytest.mark.parametrize("algorithm_1", [False, True])
def test_a_gradient_error_does_not_grow_with_the_horizon(algorithm_1):
    """For an alpha-convex f, chains whose gradients differ by delta stay within delta / alpha."""
    delta = 0.05

    def off_by_delta(x):
        return soft(x) + delta * torch.nn.functional.normalize(2 + torch.sin(5 * x), dim=-1)

    for steps in (200, 3200):
        options = {"num_slices": steps // 4, "depth": 6} if algorithm_1 else {"window": 64}
        path = langevin.sample(
            off_by_delta, X0, step_size=0.005, steps=steps, thin=1, generator=seeded(), **options
        ).path
        worst = (path - plain_chain(soft, X0, 0.005, steps)).norm(dim=-1).max()
        assert delta / 20 < worst < delta


def test_the_batch_follows_the_window():
    rows = []
    counted = lambda x: rows.append(len(x)) or soft(x)  # noqa: E731
    langevin.sample(counted, X0, step_size=0.002, steps=3000, window=32)
    assert max(rows) == 32 * len(X0)


def test_the_plan_follows_theorem_1():
    plan = langevin.plan(alpha=1, beta=4, d=3, epsilon=0.5)
    # KL = 1.5 log 4 = 2.079; N = 40 log 8.318 = 84.7; J - N = log(85^3 * 225.3) = 18.7.
    assert plan.slice_length == pytest.approx(0.025)
    assert (plan.slice_steps, plan.num_slices, plan.inner_iterations, plan.depth) == (
        48,
        85,
        5,
        104,
    )
    assert plan.memory >= 85 * 48 * 3 * 4
    result = langevin.sample(soft, X0, generator=seeded(), **plan.arguments)
    expected = plain_chain(soft, X0, 0.025 / 48, 85 * 48)[:, -1]
    torch.testing.assert_close(result.sample, expected)


def test_a_plan_too_large_is_refused_before_any_work():
    plan = langevin.plan(alpha=1, beta=1000, d=1000, epsilon=0.01)
    with pytest.raises(MemoryError, match=r"GiB.*epsilon"):
        langevin.sample(pytest.fail, torch.zeros(1, 1000), **plan.arguments)


@pytest.mark.parametrize("form", [{"window": 1}, {}, {"num_slices": 100, "depth": 100}], ids=str)
@pytest.mark.parametrize(
    ("grad", "step_size", "error", "message"),
    [
        (gaussian, 0.1, FloatingPointError, "diverges.*step_size"),
        (lambda x: x.log(), 0.01, FloatingPointError, "grad_f gave NaN"),
        (lambda x: x.sum(-1), 0.01, ValueError, "input's shape"),
    ],
)
def test_faults_say_which_they_are(form, grad, step_size, error, message):
    with pytest.raises(error, match=message):
        langevin.sample(grad, X0, step_size=step_size, steps=100, generator=seeded(), **form)


def test_a_nan_in_a_guess_is_thrown_away():
    expected = plain_chain(gaussian, X0, 0.02, 300)
    limit, hits = expected.abs().max() + 1, []

    def fenced(x):
        hits.append((x.abs() > limit).any())
        return gaussian(x).masked_fill(x.abs() > limit, math.nan)

    result = langevin.sample(fenced, X0, step_size=0.02, steps=300, generator=seeded())
    assert any(hits)
    torch.testing.assert_close(result.sample, expected[:, -1], rtol=0, atol=0.01)


def test_too_little_depth_warns():
    with pytest.warns(RuntimeWarning, match="converged"):
        langevin.sample(
            soft, X0, step_size=0.002, steps=400, num_slices=2, depth=1, inner_iterations=1
        )


@pytest.mark.parametrize(
    "bad",
    [
        {"step_size": 0},
        {"step_size": math.nan},
        {"steps": 0},
        {"window": 0},
        {"tolerance": -1},
        {"thin": 11},
        {"depth": 3},
        {"num_slices": 3, "depth": 3},
        {"x0": torch.zeros(3)},
        {"x0": X0.half()},
        {"x0": X0 * math.inf},
        {"preconditioner": torch.ones(2)},
        {"preconditioner": -torch.eye(3)},
        {"preconditioner": torch.ones(3, 3).tril()},
    ],
    ids=lambda bad: next(iter(bad)),
)
def test_bad_arguments_are_named(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        langevin.sample(pytest.fail, **{"x0": X0, "step_size": 0.1, "steps": 10} | bad)


@pytest.mark.slow
def test_it_does_not_import_diffusers():
    program = "import sys, picard_diffusion.langevin; print('diffusers' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "False"
