"""`calibrate`: the loosest tolerance that meets a PSNR on the user's own calls."""

import statistics
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import torch

from ..checks import Fidelity, require_count, require_number
from ..objects.rng import preserve_rng
from ..objects.trees import generators_in
from ..observer import STOCK
from ..options import Options
from .likeness import worst_psnr
from .parallel import Parallel, parallelize

_LADDER = (0.5, 0.2, 0.1, 0.05, 0.02, 0.01, 0.003, 0.001, 0.0)
_OURS = ("fidelity", "window", "tolerance", "depth", "compare", "return_dict")


@dataclass(frozen=True)
class Calibration:
    """What one tolerance gave.

    Attributes:
        psnr: That of the worst call, in dB.
        rounds: The mean over the calls.
        window: The window that they ran at.
        rejected: The looser tolerances that were tried first.
    """

    tolerance: float
    psnr: float
    rounds: float
    window: int
    rejected: tuple["Calibration", ...] = field(default=(), repr=False)


def calibrate(
    pipe: Any,
    calls: Iterable[Mapping[str, Any]],
    psnr: float = 40,
    window: int | None = None,
    fidelity: Fidelity | None = None,
) -> Calibration:
    """The loosest tolerance at which every one of these calls is within `psnr` of the stock result.

    Args:
        pipe: A stock or a parallel pipeline. It is left as it is.
        calls: The keyword arguments of each call. One without a generator is seeded with its
            position. Generators are not used up.
        psnr: The target in dB, measured as for `compare=True`.
        window: By default the pipeline's own. With "same", 8 stands in for "auto" and for 1, where
            no tolerance matters. With "close", "auto" is what it chooses for the first call.
        fidelity: "same" or "close", as for `parallelize`. By default the pipeline's own.
    """
    fast: Any = pipe if isinstance(pipe, Parallel) else parallelize(pipe)
    own: Options = fast._options
    fidelity = own.fidelity if fidelity is None else Options(fidelity=fidelity).fidelity
    if window is not None:
        require_count("window", window)
    require_number("psnr", psnr)
    seeded = _seeded(calls)

    def run(position: int, **settings: Any) -> Any:
        with preserve_rng(generators_in(seeded[position])), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The sampler is unstable")  # Here that is measured.
            torch.manual_seed(position)  # Some pipelines draw a step's noise from here.
            return fast(**seeded[position], **settings, depth=None)

    def default_window() -> int:
        if fidelity == "same":
            return 8 if own.window in ("auto", 1) else int(own.window)
        if own.window != "auto":
            return own.window
        run(0, fidelity=fidelity, tolerance="auto")
        return fast.last_report.window

    references = [run(k, fidelity="same", _observer=STOCK) for k in range(len(seeded))]
    window = window or default_window()
    tried: list[Calibration] = []
    for tolerance in _LADDER:
        outputs = (
            run(k, fidelity=fidelity, window=window, tolerance=tolerance)
            for k in range(len(seeded))
        )
        scores = [
            (worst_psnr(output, reference), fast.last_report.rounds)
            for output, reference in zip(outputs, references, strict=True)
        ]
        worst, rounds = min(score for score, _ in scores), statistics.fmean(n for _, n in scores)
        if worst >= psnr:
            return Calibration(tolerance, worst, rounds, window, (*tried,))
        tried.append(Calibration(tolerance, worst, rounds, window))
    raise ValueError(
        f"No tolerance reaches {psnr:g} dB: the rounding of a batch alone leaves "
        f"{tried[-1].psnr:.1f} dB. Ask for less, use a wider dtype, or pass window=1."
    )


def _seeded(calls: Iterable[Mapping[str, Any]]) -> list[dict[str, Any]]:
    calls = [] if isinstance(calls, str | Mapping) else list(calls)
    if not calls or not all(isinstance(call, Mapping) for call in calls):
        raise ValueError('calls must be a list of dicts, such as [{"prompt": "a lighthouse"}].')
    if taken := [name for name in _OURS if any(name in call for call in calls)]:
        raise ValueError(f"calibrate sets {taken[0]} itself. Leave it out of the calls.")
    return [
        {**call, "generator": call.get("generator") or torch.Generator().manual_seed(position)}
        for position, call in enumerate(calls)
    ]
