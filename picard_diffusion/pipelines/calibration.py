"""`calibrate`: the loosest tolerance that meets a PSNR on the user's own calls."""

import statistics
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import torch

from ..checks import Fidelity, require_count, require_number
from ..objects.rng import preserve_rng
from ..objects.trees import generators_in
from ..observer import STOCK
from ..options import Options
from .likeness import worst_psnr
from .parallel import Parallel, parallelize

_FIRST = 0.5
_LOOSER = (1.0, 2.0, 5.0, 10.0)
_TIGHTER = (0.2, 0.1, 0.05, 0.02, 0.01, 0.003, 0.001, 0.0)
_SET_BY_CALIBRATE = ("fidelity", "window", "tolerance", "depth", "compare", "return_dict")


@dataclass(frozen=True)
class Calibration:
    """The likeness and the rounds that the calls had at one tolerance.

    Attributes:
        psnr: That of the worst call, in dB.
        rounds: The mean over the calls.
        window: The window that they ran at.
        rejected: The looser tolerances that missed the target, loosest first.
    """

    tolerance: float
    psnr: float
    rounds: float
    window: int
    rejected: tuple["Calibration", ...] = field(default=(), repr=False)


_Measure = Callable[[float], Calibration]


def calibrate(
    pipe: Any,
    calls: Iterable[Mapping[str, Any]],
    psnr: float = 40,
    window: int | None = None,
    fidelity: Fidelity | None = None,
) -> Calibration:
    """The loosest tolerance at which every one of these calls is within `psnr` of the stock result.

    The search goes down from 0.5, or up to 10. Above 0.5 it takes a looser tolerance only if that
    saves rounds. It warns if something other than the target has ended it.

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
    width = window or default_window()

    def measure(tolerance: float) -> Calibration:
        scores, rounds = [], []
        for position, reference in enumerate(references):
            output = run(position, fidelity=fidelity, window=width, tolerance=tolerance)
            scores.append(worst_psnr(output, reference))
            rounds.append(fast.last_report.rounds)
        return Calibration(tolerance, min(scores), statistics.fmean(rounds), width)

    first = measure(_FIRST)
    search = _loosened if first.psnr >= psnr else _tightened
    return search(first, measure, psnr)


def _loosened(first: Calibration, measure: _Measure, psnr: float) -> Calibration:
    """Search upwards from a tolerance that met the target, for the one with the fewest rounds."""
    passed, rejected = [first], []
    for looser in map(measure, _LOOSER):
        if not looser.psnr >= psnr:
            rejected.append(looser)
            break
        passed.append(looser)
    found, last = min(passed, key=lambda one: one.rounds), passed[-1]
    if found is not last or not rejected:
        why = (
            "no looser one is tried"
            if found is last
            else "no looser one that meets the target saves a round"
        )
        warnings.warn(
            f"The search ended at tolerance {found.tolerance:g}, since {why}. So its "
            f"results may be far closer than the {psnr:g} dB that you asked for.",
            stacklevel=3,
        )
    return replace(found, rejected=(*rejected,))


def _tightened(first: Calibration, measure: _Measure, psnr: float) -> Calibration:
    """Search downwards from a tolerance that missed the target, for the first that meets it."""
    tried = [first]
    for tighter in map(measure, _TIGHTER):
        if tighter.psnr >= psnr:
            return replace(tighter, rejected=(*tried,))
        tried.append(tighter)
    raise ValueError(
        f"No tolerance reaches {psnr:g} dB: the rounding of a batch alone leaves "
        f"{tried[-1].psnr:.1f} dB. Ask for less, use a wider dtype, or pass window=1."
    )


def _seeded(calls: Iterable[Mapping[str, Any]]) -> list[dict[str, Any]]:
    calls = [] if isinstance(calls, str | Mapping) else list(calls)
    if not calls or not all(isinstance(call, Mapping) for call in calls):
        raise ValueError('calls must be a list of dicts, such as [{"prompt": "a lighthouse"}].')
    if taken := [name for name in _SET_BY_CALIBRATE if any(name in call for call in calls)]:
        raise ValueError(f"calibrate sets {taken[0]} itself. Leave it out of the calls.")
    return [
        {**call, "generator": call.get("generator") or torch.Generator().manual_seed(position)}
        for position, call in enumerate(calls)
    ]
