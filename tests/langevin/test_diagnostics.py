"""R-hat and effective sample size against ArviZ, and the way into it."""

import sys

import arviz
import pytest
import torch
from helpers import seeded

from picard_diffusion import langevin
from picard_diffusion.langevin.posterior.diagnostics import rhat_and_ess


@pytest.fixture(scope="module")
def fit():
    return langevin.posterior(lambda x: -x @ x, torch.zeros(2, 2).double(), generator=seeded())


@pytest.mark.parametrize("count", [40, 501])
def test_they_equal_those_of_arviz(count):
    """Independent, slow, alternating, shifted, widened, heavy-tailed and tied coordinates."""
    draws = torch.randn(count, 4, 7, generator=seeded(), dtype=torch.float64)
    for k in range(1, count):
        draws[k, :, 1:3] += torch.tensor([0.95, -0.5]) * draws[k - 1, :, 1:3]
    draws[:, 0, 3] += 2
    draws[:, 0, 4] *= 5
    draws[..., 5], draws[..., 6] = 1 / draws[..., 5], draws[..., 6].round()
    rhat, ess = rhat_and_ess(draws)
    columns = draws.permute(2, 1, 0).numpy()
    assert rhat.tolist() == pytest.approx([arviz.rhat(column) for column in columns])
    assert ess.tolist() == pytest.approx([arviz.ess(column) for column in columns])


def test_a_fit_opens_in_arviz(fit):
    assert arviz.rhat(fit.to_arviz())["x"].values == pytest.approx(fit.rhat.numpy())
    assert arviz.ess(fit.to_arviz(["a", "b"]))["b"].item() == pytest.approx(fit.ess[1].item())


@pytest.mark.parametrize("names", [["a"], ["a", "a"], "ab"])
def test_names_must_fit(fit, names):
    with pytest.raises(ValueError, match="2 different names"):
        fit.to_arviz(names)


def test_a_missing_arviz_is_named(fit, monkeypatch):
    monkeypatch.setitem(sys.modules, "arviz", None)
    with pytest.raises(ImportError, match="pip install arviz"):
        fit.to_arviz()
