"""Parallel Langevin sampling from a log-concave density `exp(-f)`.

The chain is the unadjusted one, `x' = x - h grad_f(x) + sqrt(2 h) noise`. Each round evaluates the
gradient at many of its steps in one batch.

Read `sampling.py` first. It runs a `chain.py` through `adaptive.py`, or through the paper's
`algorithm_1.py`, whose parameters `planning.py` gives. `posterior/` tunes the chain by itself.
"""

from .planning import Plan, plan
from .posterior.fitting import Fit, posterior
from .sampling import Result, gradient_of, sample

__all__ = ["Fit", "Plan", "Result", "gradient_of", "plan", "posterior", "sample"]
