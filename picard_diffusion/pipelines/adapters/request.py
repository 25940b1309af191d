"""One call of a pipeline: the handlers that stand in for its networks, and its report."""

from collections.abc import Callable
from types import FrameType
from typing import Any

from torch import Tensor

from ...execution.batch import Runner
from ...execution.options import Options
from ...execution.watch import NetworkWatch
from ...solver.faults import not_finite
from ...solver.report import Report
from .call import Call, Recorder
from .conditions import Conditions
from .depth import FixedDepth
from .families import Family
from .lookahead import LookAhead
from .loop import Loop
from .network import Network
from .rounds import Rounds
from .schedulers import is_supported, noise_levels
from .tuning import automatic_window


class ParallelRequest:
    """Picks the sampler at the first step, when the loop has laid out its steps and shapes."""

    def __init__(self, family: Family, network: Network, runner: Runner, options: Options) -> None:
        self._family, self._network, self._runner, self._options = family, network, runner, options
        self._sampler: LookAhead | FixedDepth | None = None
        self._watch: NetworkWatch | None = None
        self._history: list[range] = []
        self._steps = 0

    def handlers(self) -> dict[str, Callable[..., Any]]:
        recorder = Recorder(self._family, self._answer)
        control = {} if self._network.controlnet is None else {"controlnet": recorder.controlnet}
        return {self._family.denoiser: recorder.denoiser, **control}

    def report(self) -> Report:
        return Report._of(
            self._history,
            steps=self._steps,
            window=self._sampler.window if self._sampler else 1,
            ranks=self._runner.ranks,
            messages=self._runner.messages,
        )

    def _answer(self, call: Call) -> Tensor:
        self._sampler = self._sampler or self._start(call)
        self._steps += 1
        rounds = len(self._history)
        output = self._sampler.answer(call, self._conditions.follow(call) | self._was_edited())
        if self._watch is not None and len(self._history) > rounds:
            self._watch.changed()  # Offloading moves weights; that was no callback's doing.
        return output

    def _start(self, first: Call) -> LookAhead | FixedDepth:
        family, network, options = self._family, self._network, self._options
        levels = noise_levels(first.loop.pipe.scheduler, family.timesteps(first.loop))
        self._conditions = Conditions(first, family)
        rounds = Rounds(
            family, self._conditions, self._runner, options.max_batch_size, network.is_compiled
        )
        self._history = rounds.history
        sampler: LookAhead | FixedDepth
        if options.depth is not None:
            sampler = FixedDepth(first, family, rounds, levels, options.depth)
        else:
            window = options.window
            if window == "auto":
                ranks = self._runner.ranks
                window = automatic_window(first, network, rounds, len(levels), ranks, options)
            sampler = LookAhead(first, family, rounds, levels, window, options.tolerance)
        self._watch = NetworkWatch(network.models) if first.loop.has_callback else None
        return sampler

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

    def __init__(self, family: Family, network: Network) -> None:
        self._family, self._network = family, network
        self._steps = 0

    def handlers(self) -> dict[str, Callable[..., Any]]:
        return {self._family.denoiser: self._call}

    def report(self) -> Report:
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
        return output
