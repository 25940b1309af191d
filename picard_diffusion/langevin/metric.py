"""A constant preconditioner, as a change of variables."""

from typing import Self

import torch
from torch import Tensor


class Metric:
    """The change of variables x = L y that stands for a preconditioner C = L L^T.

    The preconditioned chain in x is the plain chain in y.
    L is a matrix, a vector that stands for its diagonal, or None for the identity.
    """

    def __init__(self, factor: Tensor | None) -> None:
        self._factor = factor

    @classmethod
    def of(cls, preconditioner: Tensor | None, like: Tensor) -> Self:
        return cls(None if preconditioner is None else _factorise(preconditioner, like))

    def stretched(self, factor: Tensor) -> "Metric":
        """The metric of z, where y = factor z."""
        if self._factor is None:
            return Metric(factor)
        if factor.ndim == 1:
            return Metric(self._factor * factor)
        return Metric(self.colour(factor.T).T)

    def log_volume(self) -> float:
        """The logarithm of the factor by which it scales volumes, log |det L|."""
        if self._factor is None:
            return 0.0
        factor = self._factor.cpu().double()
        return float(factor.log().sum() if factor.ndim == 1 else factor.slogdet()[1])

    def deviations(self) -> Tensor | float:
        """Each coordinate's standard deviation under C, which is the root of its diagonal."""
        if self._factor is None:
            return 1.0
        return self._factor if self._factor.ndim == 1 else self._factor.norm(dim=1)

    def colour(self, y: Tensor) -> Tensor:
        """Map points from the metric's units to the user's: x = L y."""
        if self._factor is None:
            return y
        return y * self._factor if self._factor.ndim == 1 else y @ self._factor.T

    def whiten(self, x: Tensor) -> Tensor:
        """The inverse of `colour`, for a metric made by `of`."""
        if self._factor is None:
            return x
        if self._factor.ndim == 1:
            return x / self._factor
        return torch.linalg.solve_triangular(self._factor, x.T, upper=False).T

    def pull_back(self, gradient: Tensor) -> Tensor:
        """Turn a gradient g in x into one in y, which is L^T g."""
        if self._factor is None:
            return gradient
        return gradient * self._factor if self._factor.ndim == 1 else gradient @ self._factor


def _factorise(preconditioner: Tensor, like: Tensor) -> Tensor:
    matrix, d = torch.as_tensor(preconditioner).to(like), like.shape[1]
    if matrix.shape not in ((d,), (d, d)):
        raise ValueError(
            f"preconditioner must have shape ({d},) or ({d}, {d}), not {tuple(matrix.shape)}."
        )
    if matrix.ndim == 1:
        factor, is_valid = matrix.sqrt(), (matrix > 0).all()
    else:
        factor, failure = torch.linalg.cholesky_ex(matrix)
        is_valid = (failure == 0) & ((matrix - matrix.T).norm() <= 1e-3 * matrix.norm())
    if not (is_valid and factor.isfinite().all()):
        raise ValueError(
            "preconditioner must be symmetric and positive definite, as a covariance is."
        )
    return factor
