"""Algorithm 2 inside a stock loop."""

import warnings
from typing import Any

import torch
from torch import Tensor

from ...execution.options import Options
from ...scheduler import PicardScheduler
from ...solver.diagonal import fixed_depth
from ...solver.faults import not_finite
from ...solver.grid import slices_of
from ...solver.levels import Level
from .call import Call
from .families import Family, family_of
from .rounds import Rounds
from .schedulers import fork_generator

_CONVERGED = 0.05  # The RMS by which the last iteration may still move a point.


def check_depth(pipe: Any, stock_class: type, options: Options) -> None:
    if options.depth is None:
        return
    if family_of(stock_class) is None:
        raise ValueError(f"depth does not support {stock_class.__name__}. Omit depth.")
    if not isinstance(pipe.scheduler, PicardScheduler):
        raise ValueError(
            f"depth needs the time slices of PicardScheduler, not {type(pipe.scheduler).__name__}. "
            "Omit depth, or set pipe.scheduler = PicardScheduler.from_config(pipe.scheduler.config)"
        )


def changed_midway() -> ValueError:
    return ValueError(
        "A callback changed the conditioning or the network, but a fixed depth evaluates every "
        "step before the first callback. Omit depth."
    )


class FixedDepth:
    """Runs the whole diagonal at the first step, then answers with the scores of its last pass.

    On those scores the stock loop walks along the final iterate.
    """

    def __init__(
        self, first: Call, family: Family, rounds: Rounds, levels: list[Level], depth: int
    ) -> None:
        self._levels, self._depth = levels, depth
        self._evaluations: dict[int, tuple[Tensor, Tensor]] = {}
        self._unread: dict[int, Tensor] = {}
        self._warned = False
        self._run(first, family, rounds)
        self.window = max(map(len, rounds.history))

    def answer(self, call: Call, step: int, changed: bool) -> Tensor:
        if changed:
            raise changed_midway()
        evaluated_at, output = self._evaluations.pop(step)
        change = call.x - evaluated_at
        output = call.corrected(output, self._levels[step].slope_at_fixed_score * change)
        gap = change.flatten(1).square().mean(1).max().sqrt()
        self._unread[step] = torch.stack([output.isfinite().all().to(gap.dtype), gap])
        if call.loop.has_callback or not self._evaluations:
            self._check()
        return output

    def _check(self) -> None:
        """Read what is known of the steps so far, before anyone sees their result."""
        unread, self._unread = self._unread, {}
        for step, (is_finite, gap) in zip(
            unread, torch.stack([*unread.values()]).tolist(), strict=True
        ):
            if not is_finite:
                error = not_finite(step, len(self._levels))
                mend = f"Or depth={self._depth} diverged: raise or omit it."
                raise FloatingPointError(f"{error} {mend}")
            if gap > _CONVERGED and not self._warned:
                self._warned = True
                warnings.warn(
                    f"depth={self._depth} did not converge: the last iteration still moved step "
                    f"{step} by {gap:.2g}. Such a result is garbage, not a rougher image. Raise "
                    "depth, or omit it for the adaptive wavefront.",
                    RuntimeWarning,
                    stacklevel=2,
                )

    def _run(self, first: Call, family: Family, rounds: Rounds) -> None:
        loop = first.loop
        scheduler, latents = loop.pipe.scheduler, loop[family.latents]
        timesteps = family.timesteps(loop).cpu()
        offset, count = scheduler._index(timesteps[0]), len(timesteps)
        generator = fork_generator(family.step_arguments(loop).get("generator"), latents.device)
        noises = [scheduler._draw(offset + step, latents, generator) for step in range(count)]

        def evaluate(steps: range, points: Tensor) -> Tensor:
            outputs, guided = rounds.evaluate(loop, steps, points)
            scores = []
            for step, point, output, prediction in zip(steps, points, outputs, guided, strict=True):
                self._evaluations[step] = point.clone(), output.clone()
                scores.append(self._levels[step].score(point, prediction))
            return torch.stack(scores)

        def advance(step: int, x: Tensor, score: Tensor) -> Tensor:
            x = scheduler._advance(offset + step, x, score, noises[step])
            if family.blends(loop) and step + 1 < count:
                return family.blend(loop, scheduler, x, timesteps[step + 1])
            return x

        slices = slices_of(scheduler._grid.slice_starts, offset, offset + count)
        fixed_depth(first.x, slices, self._depth, evaluate, advance)
