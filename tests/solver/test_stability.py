"""The warning of an unstable sampler: when it comes, when it does not, and what it advises."""

import pytest
import torch
from helpers import seeded

from picard_diffusion import speculate
from picard_diffusion.solver.stability import Stability

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def estimate(growth, errors):
    start, direction, stiff = torch.randn(3, 1, 64, generator=seeded())
    stability = Stability()
    for step in range(40):
        x = start + 0.02 * step * direction + 1e-4 * growth**step * stiff
        stability.see(x, 40 - step, errors.get(step, 0.0), gain=0.1)
    return stability.estimate()


def test_an_error_grows_as_the_zigzag_does():
    assert estimate(-1.2, {9: 1e-4}) == pytest.approx(1e-4 * 1.2**30, rel=0.05)
    assert estimate(0.5, {9: 1e-4}) < 1e-4


def test_a_zigzag_on_exact_steps_is_harmless():
    assert estimate(-1.2, {}) == 0


@pytest.mark.parametrize("is_guided", [False, True])
def test_the_advice_fits_the_loop(is_guided):
    """Explicit steps that are a little too long for one stiff direction."""
    stiffness = torch.cat([torch.full((1,), 66.0), torch.ones(15)])

    def network(x, t, pull):
        return stiffness * x + (3 * x.roll(1, 1)).sin() + pull

    def loop(network):
        x = torch.randn(1, 16, generator=seeded()) / stiffness**2
        for k in range(30):
            pulls = (0.0, 0.1) if is_guided else (0.0,)
            x = x - sum(network(x, torch.tensor([k / 30]), p) for p in pulls) / len(pulls) / 30
        return x

    with pytest.warns(RuntimeWarning, match="unstable") as caught:
        speculate(loop, network, window=4, tolerance=0.3)
    assert ("guidance" in str(caught[0].message)) == is_guided


def test_stages_that_go_back_and_forth_in_time_are_no_zigzag():
    times = (0, 0.2, 0.3, 0.8, 8 / 9, 1, 1, 0.5)

    def loop(network):
        x = torch.randn(1, 32, generator=seeded())
        each = iter(torch.tensor([[(k + part) / 8] for k in range(8) for part in times]))
        for _ in range(8):
            slope = 0 * x
            for part in times:
                slope = network(x + part * slope / 8, next(each))
            x = x + slope / 8
        return x

    def network(x, t):
        return t[:, None] - x.roll(1, 1).tanh()

    result = speculate(loop, network, window=4)
    assert (result.value - loop(network)).norm() < 5e-3 * result.value.norm()
    assert result.report.rounds <= result.report.steps / 2
