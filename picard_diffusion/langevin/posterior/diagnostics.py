"""R-hat and effective sample size, after Vehtari et al. (2021), as ArviZ computes them.

Draws are (draws, chains, d). Results are (d,), in float64 on the CPU.
"""

import numpy as np
import torch
from scipy.stats import rankdata
from torch import Tensor


def rhat_and_ess(draws: Tensor) -> tuple[Tensor, Tensor]:
    """The larger rank-normalised split R-hat of the bulk and the tails, and the bulk ESS."""
    halves = split(draws)
    bulk = _normal_scores(halves)
    median = torch.from_numpy(np.median(halves.numpy(), axis=(0, 1)))
    tails = _normal_scores((halves - median).abs())
    return rhat(bulk).maximum(rhat(tails)), ess(bulk)


def split(draws: Tensor) -> Tensor:
    """Split each chain in the middle, which gives twice as many chains."""
    half = len(draws) // 2
    return torch.cat([draws[:half], draws[-half:]], dim=1).cpu().double()


def rhat(draws: Tensor) -> Tensor:
    return (1 - 1 / len(draws) + draws.mean(0).var(0) / draws.var(0).mean(0)).sqrt()


def ess(draws: Tensor) -> Tensor:
    """The effective sample size, by Geyer's initial monotone sequence."""
    n, chains, _ = draws.shape
    spectrum = torch.fft.rfft((draws - draws.mean(0)).permute(2, 1, 0), 2 * n)
    power = (spectrum.real.square() + spectrum.imag.square()).mean(1)
    covariances = torch.fft.irfft(power)[:, :n].T / n
    within, total = covariances[0] * n / (n - 1), covariances[0] + draws.mean(0).var(0)
    correlations = 1 - (within - covariances) / total
    correlations[0] = 1

    even, odd = correlations[: 2 * max(1, (n - 1) // 2)].unflatten(0, (-1, 2)).unbind(1)
    is_kept = (even + odd > 0).cumprod(0)
    is_kept[-1] = 0
    pairs = (even + odd).cummin(0).values * is_kept
    next_even = even.gather(0, is_kept.sum(0, keepdim=True))[0].clamp(min=0)
    time = 2 * pairs.sum(0) - 1 + next_even
    return n * chains / time.clamp(min=1 / np.log10(n * chains))


def _normal_scores(draws: Tensor) -> Tensor:
    columns = draws.flatten(0, 1).T.contiguous()
    count = columns.shape[1]
    ranks = torch.from_numpy(rankdata(columns.numpy(), axis=1))
    return torch.special.ndtri((ranks - 3 / 8) / (count + 1 / 4)).T.reshape(draws.shape)
