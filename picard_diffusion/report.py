"""What a run cost."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self


@dataclass(frozen=True, kw_only=True)
class Report:
    """The cost of one request. `devices` and `seconds` play no part in comparing two reports.

    Attributes:
        steps: Network calls that the sequential sampler makes.
        rounds: Batched network calls, however each was split over devices or chunks.
        evaluations: Steps evaluated, repeats included. A guidance pair counts as one.
        interpolated: Steps that were answered without an evaluation.
        window: The most steps that a round was allowed.
        devices: Those that shared the rounds. Two can share one step, as its guidance pair.
        seconds: The whole request, from its arguments to its result.
        ranks: Processes that shared the rounds.
        messages: Messages that the main rank sent and received for the rounds.
        wavefront: For each round of a pipeline, the steps that it evaluated: a range, or a tuple
            where it skipped some.
        psnr: With `compare=True`, the worst image's PSNR against the stock one, in dB.
    """

    steps: int
    rounds: int
    evaluations: int
    interpolated: int = 0
    window: int
    devices: int = field(default=1, compare=False)
    seconds: float = field(default=0.0, compare=False)
    ranks: int = 1
    messages: int = 0
    wavefront: tuple[Sequence[int], ...] = field(default=(), repr=False)
    psnr: float | None = None

    def to_dict(self) -> dict[str, Any]:
        """The fields as plain data for `json.dumps`. An infinite PSNR, of equal images, is None."""
        psnr = None if self.psnr == math.inf else self.psnr
        return vars(self) | {"wavefront": [[*steps] for steps in self.wavefront], "psnr": psnr}

    @classmethod
    def _of(cls, wavefront: Sequence[Sequence[int]], **counts: Any) -> Self:
        evaluations = sum(map(len, wavefront))
        return cls(
            rounds=len(wavefront), evaluations=evaluations, wavefront=(*wavefront,), **counts
        )

    def _then(self, later: Self) -> Self:
        """Add up this report and that of a later loop of the same request."""
        shifted = (compact([k + self.steps for k in steps]) for steps in later.wavefront)
        return replace(
            later,  # They share the workers, whose messages count on.
            steps=self.steps + later.steps,
            rounds=self.rounds + later.rounds,
            evaluations=self.evaluations + later.evaluations,
            interpolated=self.interpolated + later.interpolated,
            window=max(self.window, later.window),
            wavefront=(*self.wavefront, *shifted),
        )


def compact(steps: Sequence[int]) -> Sequence[int]:
    """Turn rising step numbers into a range, or into a tuple if they have gaps."""
    whole = range(steps[0], steps[-1] + 1)
    return whole if len(whole) == len(steps) else (*steps,)
