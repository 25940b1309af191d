"""One call of a pipeline: the handlers that stand in for its networks, and its report."""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from types import FrameType
from typing import Any

import torch
from torch import Tensor

from ...execution.batch import Runner, autocast_to
from ...execution.guards import is_compiled
from ...execution.options import Options
from ...execution.probe import require_stateless
from ...execution.tuning import AutomaticWindow, best_time
from ...execution.watch import NetworkWatch
from ...solver.faults import not_finite
from ...solver.lookahead import LookAhead
from ...solver.report import Report
from .call import Call, Recorder
from .conditions import Conditions
from .depth import FixedDepth, changed_midway
from .drafts import AdaptedDrafts
from .families import Family
from .foresight import ForeseenDrafts
from .loop import Loop
from .network import Network, conditioning_of
from .rehearsal import Rehearsal
from .rounds import Rounds
from .schedulers import is_supported, noise_levels


class ParallelRequest:
    """Picks the sampler at the first step, when the loop has laid out its steps and shapes."""

    def __init__(self, family: Family, network: Network, runner: Runner, options: Options) -> None:
        self._family, self._network, self._runner, self._options = family, network, runner, options
        self._conditions: Conditions | None = None
        self._sampler: LookAhead | FixedDepth | None = None
        self._watch: NetworkWatch | None = None
        self._automatic: AutomaticWindow | None = None
        self._history: list[range] = []
        self._shape = torch.Size()
        self._steps = 0

    def handlers(self) -> dict[str, Callable[..., Any]]:
        recorder = Recorder(self._family, self._answer)
        control = {} if self._network.controlnet is None else {"controlnet": recorder.controlnet}
        return {self._family.denoiser: recorder.denoiser, **control}

    def finish(self) -> Report:
        if self._automatic is not None:
            self._automatic.review(self._history)
        if isinstance(self._sampler, LookAhead):
            self._sampler.finish()
        return Report._of(
            self._history,
            steps=self._steps,
            window=self._sampler.window if self._sampler else 1,
            ranks=self._runner.ranks,
            messages=self._runner.messages,
        )

    def _answer(self, call: Call) -> Tensor:
        self._steps += 1
        if self._conditions is None or call.shape != self._shape:  # A callback can resize them.
            self._conditions, self._shape = Conditions(call, self._family), call.shape
            self._sampler = None
        changed, rounds = self._conditions.follow(call) | self._was_edited(), len(self._history)
        if self._conditions.irregularity is not None:
            output = self._as_called(call, self._conditions.irregularity)
        else:
            self._sampler = self._sampler or self._start(call, self._conditions)
            if isinstance(self._sampler, LookAhead) and not self._conditions.repeats(call.step):
                self._sampler.see(call.x)
            with autocast_to(None, call.sample.device):  # It is meant for the network, not for us.
                output = self._sampler.answer(call, call.step, changed)
        if call.loop.has_callback and len(self._history) > rounds:
            self._watch = NetworkWatch(self._network.models)  # Offloading has moved weights.
        return output

    def _as_called(self, call: Call, irregularity: str) -> Tensor:
        """The network takes or refuses such a call exactly as in the stock pipeline."""
        output = self._network.as_called(call)
        self._history.append(range(call.step, call.step + 1))
        self._runner.idle()
        warnings.warn(f"Sampling sequentially: {irregularity}.", RuntimeWarning, stacklevel=2)
        return output

    def _start(self, first: Call, conditions: Conditions) -> LookAhead | FixedDepth:
        family, network, runner, options = self._family, self._network, self._runner, self._options
        levels = noise_levels(first.loop.pipe.scheduler, family.timesteps(first.loop))
        require_stateless(
            network.models, lambda k: network.as_called(replace(first, sample=k * first.sample))
        )
        rounds = Rounds(
            family,
            conditions,
            runner,
            options.max_batch_size,
            is_compiled(network.models),
            self._history,
        )
        if options.depth is not None:
            if first.step:
                raise changed_midway()
            with autocast_to(None, first.sample.device):
                return FixedDepth(first, family, rounds, levels, options.depth)
        window = options.window
        if window == "auto":
            window = self._choose_window(first, rounds, len(levels))
        rounds.widest = window
        rehearsal = Rehearsal(family, first.loop, conditions.autocast)
        foresees = conditions.are_foreseeable and not rehearsal.learns_variance
        kind = ForeseenDrafts if foresees else AdaptedDrafts
        drafts = kind(rehearsal, rounds, levels, conditions.autocast or conditions.dtype)
        return LookAhead(drafts, window, options.tolerance)

    def _choose_window(self, first: Call, rounds: Rounds, steps: int) -> int:
        def seconds(width: int) -> float:
            inputs = first.x.expand(width, *first.x.shape)
            return best_time(lambda: rounds.run(first.loop, range(width), inputs).sum().item())

        ranks, call = self._runner.ranks, [first.sample, conditioning_of(first)]
        unit = ranks // math.gcd(ranks, len(first.sample))
        self._automatic = AutomaticWindow(
            self._network.models, call, ranks, self._options, seconds, unit
        )
        return self._automatic.choose(steps)

    def _was_edited(self) -> bool:
        """Whether a callback has changed the network itself."""
        if self._watch is None or not self._watch.changed():
            return False
        if self._runner.ranks > 1:
            raise RuntimeError(
                "A callback changed the network, which the other ranks cannot follow: "
                "callbacks run on the main rank only. Pass distributed=False."
            )
        return True


class SequentialRequest:
    """The stock calls, untouched, but counted and checked for NaN."""

    def __init__(self, family: Family, network: Network, runner: Runner) -> None:
        self._family, self._network, self._runner = family, network, runner
        self._steps = 0

    def handlers(self) -> dict[str, Callable[..., Any]]:
        return {self._family.denoiser: self._call}

    def finish(self) -> Report:
        wavefront = [range(step, step + 1) for step in range(self._steps)]
        return Report._of(wavefront, steps=self._steps, window=1)

    def _call(self, frame: FrameType, *args: Any, **kwargs: Any) -> Any:
        loop = Loop(frame)
        timesteps = self._family.timesteps(loop)
        if not self._steps and is_supported(loop.pipe.scheduler):
            noise_levels(loop.pipe.scheduler, timesteps)  # Refuses an impossible schedule.
        output = self._network.denoiser(*args, **kwargs)
        if not output[0].isfinite().all():
            raise not_finite(self._steps, len(timesteps))
        self._steps += 1
        self._runner.idle()
        return output
