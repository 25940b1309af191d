"""Posteriors to measure on, with moments that owe nothing to the library.

The real data come with scikit-learn: diabetes (Efron, Hastie, Johnstone and Tibshirani), breast
cancer (Wolberg, Street and Mangasarian), wine (Forina et al.) and Linnerud's exercise counts.
"""

import functools
import math
from dataclasses import dataclass

import torch
from sklearn import datasets
from torch import Tensor
from torch.nn.functional import softplus


@dataclass(frozen=True)
class Linear:
    """Gaussian noise of unknown scale, with flat priors on the weights and on the log scale."""

    features: Tensor
    outcomes: Tensor

    @property
    def d(self) -> int:
        return self.features.shape[1] + 1

    def log_density(self, dtype=torch.float64):
        features, outcomes = self.features.to(dtype), self.outcomes.to(dtype)

        def log_density(x):
            squares = (outcomes - features @ x[:-1]).square().sum()
            return -len(outcomes) * x[-1] - squares / 2 * torch.exp(-2 * x[-1])

        return log_density

    @functools.cached_property
    def moments(self) -> tuple[Tensor, Tensor]:
        """Means and deviations in closed form: a Student t, and the log of an inverse gamma."""
        inverse = torch.linalg.pinv(self.features)
        weights = inverse @ self.outcomes
        squares = (self.outcomes - self.features @ weights).square().sum()
        shape = squares.new_tensor([len(self.outcomes) - len(weights)]) / 2
        variances = inverse.square().sum(1) * squares / (2 * shape - 2)
        return (
            torch.cat([weights, ((squares / 2).log() - shape.digamma()) / 2]),
            torch.cat([variances, shape.polygamma(1) / 4]).sqrt(),
        )


@dataclass(frozen=True)
class Generalised:
    """Logistic or Poisson regression, with independent normal priors."""

    features: Tensor
    outcomes: Tensor
    prior: float
    is_poisson: bool = False

    @property
    def d(self) -> int:
        return self.features.shape[1]

    def log_density(self, dtype=torch.float64):
        features, outcomes = self.features.to(dtype), self.outcomes.to(dtype)
        partition = torch.exp if self.is_poisson else softplus

        def log_density(x):
            scores = features @ x
            return (outcomes * scores - partition(scores)).sum() - x @ x / (2 * self.prior**2)

        return log_density

    @functools.cached_property
    def moments(self) -> tuple[Tensor, Tensor]:
        """From 19,200 draws of Hamiltonian Monte Carlo, which Metropolis' test makes exact."""
        generator = torch.Generator().manual_seed(0)
        mode, root = self._laplace()
        log_densities = torch.vmap(self.log_density())
        x, draws = mode.repeat(64, 1), []
        for _ in range(340):
            momenta = torch.randn(x.shape, generator=generator, dtype=x.dtype)
            step = 0.1 + 0.25 * torch.rand(64, 1, generator=generator)
            y, ends = x, momenta + step / 2 * self._score(x) @ root
            for share in [1] * 7 + [0.5]:
                y = y + step * ends @ root.T
                ends = ends + share * step * self._score(y) @ root
            gain = log_densities(y) - log_densities(x) + (momenta**2 - ends**2).sum(1) / 2
            x = y.where((torch.rand(64, generator=generator).log() < gain)[:, None], x)
            draws.append(x)
        kept = torch.cat(draws[40:])
        return kept.mean(0), kept.std(0)

    def _rates(self, x: Tensor) -> Tensor:
        return (torch.exp if self.is_poisson else torch.sigmoid)(x @ self.features.T)

    def _score(self, x: Tensor) -> Tensor:
        return (self.outcomes - self._rates(x)) @ self.features - x / self.prior**2

    def _laplace(self) -> tuple[Tensor, Tensor]:
        """The mode and a root of the inverse Hessian, by damped Newton steps."""
        x = self.features.new_zeros(self.d)
        for _ in range(100):
            rates = self._rates(x)
            weights = rates if self.is_poisson else rates * (1 - rates)
            hessian = self.features.T * weights @ self.features + torch.eye(self.d) / self.prior**2
            step = torch.linalg.solve(hessian, self._score(x))
            x = x + step / (self.features @ step).abs().max().clamp(min=1)
        return x, torch.linalg.cholesky(hessian.inverse())


@dataclass(frozen=True)
class Hierarchy:
    """Noisy group effects about a shared mean: x is the effects, the mean and the log spread.

    The effects are standard scores, or with `is_centred` the effects themselves, which is a funnel.
    """

    estimates: Tensor
    errors: Tensor
    is_centred: bool = False

    @property
    def d(self) -> int:
        return len(self.estimates) + 2

    def log_density(self, dtype=torch.float64):
        estimates, errors = self.estimates.to(dtype), self.errors.to(dtype)

        def log_density(x):
            mean, spread, prior = x[-2], x[-1].exp(), self._prior(x[-2], x[-1])
            if self.is_centred:
                effects, scores = x[:-2], (x[:-2] - mean) / spread
                prior = prior - len(effects) * x[-1]
            else:
                effects, scores = mean + spread * x[:-2], x[:-2]
            return prior - (scores.square() + ((estimates - effects) / errors).square()).sum() / 2

        return log_density

    @functools.cached_property
    def moments(self) -> tuple[Tensor, Tensor]:
        """Of the non-centred form. Given the mean and spread, on a grid, the rest is Gaussian."""
        axes = torch.linspace(-25, 25, 200).double(), torch.linspace(-14, 6, 300).double()
        grid = torch.cartesian_prod(*axes)
        gaps, spread = self.estimates - grid[:, :1], grid[:, 1:].exp()
        total = spread**2 + self.errors**2
        weights = (self._prior(*grid.T) - (gaps**2 / total + total.log()).sum(1) / 2).softmax(0)
        means = torch.cat([spread * gaps / total, grid], 1)
        variances = torch.cat([self.errors**2 / total, 0 * grid], 1)
        mean = weights @ means
        return mean, (weights @ (variances + (means - mean) ** 2)).sqrt()

    @staticmethod
    def _prior(mean: Tensor, log_spread: Tensor) -> Tensor:
        """Normal and half-Cauchy, both of scale 5."""
        return log_spread - mean**2 / 50 - softplus(2 * (log_spread - math.log(5)))


def with_intercept(columns) -> Tensor:
    return torch.nn.functional.pad(torch.as_tensor(columns).double(), (1, 0), value=1)


def diabetes() -> Linear:
    """Raw units, and four nearly collinear cholesterol columns."""
    columns, outcomes = datasets.load_diabetes(return_X_y=True, scaled=False)
    return Linear(with_intercept(columns), torch.tensor(outcomes))


def collinear(d: int = 6, rows: int = 200) -> Linear:
    """Made-up columns that share most of their variance, with scales from 1 to 100."""
    generator = torch.Generator().manual_seed(d)
    noise = torch.randn(rows, d, generator=generator, dtype=torch.float64)
    columns = (2 + noise[:, :1] + 0.02 * noise[:, 2:]) * torch.logspace(0, 2, d - 2)
    features = with_intercept(columns)
    return Linear(features, features.sum(1) / math.sqrt(d) + 30 * noise[:, 1])


def cancer() -> Generalised:
    """Standardised, and nearly separable, so the posterior is skewed."""
    columns, labels = map(torch.tensor, datasets.load_breast_cancer(return_X_y=True))
    columns = (columns - columns.mean(0)) / columns.std(0)
    return Generalised(with_intercept(columns), labels.double(), prior=1.0)


def wine() -> Generalised:
    """The second cultivar against the rest, from raw alcohol and malic acid."""
    columns, labels = datasets.load_wine(return_X_y=True)
    return Generalised(with_intercept(columns[:, :2]), torch.tensor(labels == 1).double(), 100.0)


def chin_ups() -> Generalised:
    """Counts for 20 men, from raw weight, waist and pulse."""
    counts, body = datasets.load_linnerud(return_X_y=True)
    return Generalised(with_intercept(body), torch.tensor(counts[:, 0]), 10.0, is_poisson=True)


def groups(is_centred: bool = False) -> Hierarchy:
    """Eight made-up groups, whose errors are larger than the spread between them."""
    errors = torch.linspace(8, 18, 8, dtype=torch.float64)
    noise = torch.randn(8, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    return Hierarchy(6 + errors * noise, errors, is_centred)


def errors(draws: Tensor, moments: tuple[Tensor, Tensor]) -> tuple[float, float]:
    """The worst error of a mean and of a deviation, in deviations."""
    mean, deviation = moments
    standard = (draws.flatten(0, 1).cpu().double() - mean) / deviation
    return standard.mean(0).abs().max().item(), (standard.std(0) - 1).abs().max().item()
