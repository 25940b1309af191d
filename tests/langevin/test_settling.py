"""What `sample` says about settings that do not suit the target."""

import math

import pytest
import torch
from benchmarks import regressions
from helpers import seeded

from picard_diffusion import langevin

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
FORMS = pytest.mark.parametrize("form", [{"window": 1}, {}], ids=str)


@FORMS
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_step_that_throws_the_chain_into_overflow_is_blamed(form, dtype):
    model = regressions.chin_ups()
    grad, x0 = langevin.gradient_of(model.log_density(dtype)), torch.zeros(2, 4, dtype=dtype)
    with pytest.raises(FloatingPointError, match=r"diverges.*step_size=0.005"):
        langevin.sample(grad, x0, step_size=0.005, steps=500, generator=seeded(), **form)


@FORMS
@pytest.mark.parametrize("start", [1000.0, 2.0], ids=["falling", "wandering"])
def test_a_nan_that_a_stable_chain_meets_is_blamed_on_the_gradient(form, start):
    def grad(x):
        return x.masked_fill(x < start / 2, math.nan)

    x0 = torch.full((1, 2), start)
    with pytest.raises(FloatingPointError, match=r"grad_f gave NaN.*step [1-9]"):
        langevin.sample(grad, x0, step_size=0.01, steps=900, generator=seeded(), **form)


@pytest.mark.parametrize("chains", [1, 4, 100])
@pytest.mark.parametrize(("mean", "deviation"), [(1e4, 10.0), (0.0, 100.0)], ids=["far", "wide"])
def test_a_coordinate_that_has_not_settled_is_named(chains, mean, deviation):
    means, deviations = torch.tensor([0, mean, 0]), torch.tensor([1, deviation, 1])
    with pytest.warns(RuntimeWarning, match="not settled.*coordinate 1\\. .*posterior") as caught:
        langevin.sample(
            lambda x: (x - means) / deviations**2,
            torch.zeros(chains, 3),
            step_size=0.1,
            steps=2000,
            generator=seeded(),
        )
    assert caught[0].filename == __file__


def test_a_slow_direction_between_the_axes_is_found():
    """Only the sum of the first two coordinates is held."""
    precision = torch.tensor([[1.0, 1, 0], [1, 1, 0], [0, 0, 1]]) + 1e-5 * torch.eye(3)
    for seed in range(5):
        with pytest.warns(RuntimeWarning, match="coordinates 0, 1"):
            langevin.sample(
                lambda x: x @ precision,
                torch.zeros(1, 3),
                step_size=0.1,
                steps=20_000,
                generator=seeded(seed),
            )


def test_chains_in_different_modes_have_not_settled():
    x0 = torch.tensor([[-9.0], [9.0]])
    with pytest.warns(RuntimeWarning, match="lie apart"):
        langevin.sample(
            lambda x: x - 9 * x.sign(), x0, step_size=0.1, steps=2000, generator=seeded()
        )


def test_a_chain_that_bounces_without_diverging_has_not_settled():
    with pytest.warns(RuntimeWarning, match="overshoots.*smaller step_size"):
        langevin.sample(
            lambda x: 100 * x.tanh(), torch.ones(1, 2), step_size=0.1, steps=600, generator=seeded()
        )


@pytest.mark.parametrize(
    ("chains", "d", "time"), [(1, 1, 100), (1, 50, 100), (8, 2, 25), (500, 2, 8)]
)
def test_settled_chains_get_no_warning(chains, d, time):
    for seed in range(5):
        x0 = torch.full((chains, d), 5.0)
        result = langevin.sample(
            lambda x: x, x0, step_size=0.1, steps=10 * time, generator=seeded(seed)
        )
        assert result.sample.mean().abs() < 4 / math.sqrt(chains * d)
