"""Running a share of a round on the networks that this worker holds."""

import logging
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, NamedTuple

import torch
from accelerate.utils.memory import clear_device_cache
from torch import Tensor

from ..internals import offload_hook_of, uncompiled, writes_to
from ..notes import is_out_of_memory
from ..objects.flat import CannotParallelize, Flat, Layout, cloned, equal
from ..objects.modes import autocast_to, device_of
from .batch import Batch
from .runner import Runner
from .tracing import RowsInteract, shares_calls, traced

logger = logging.getLogger("picard_diffusion")

#: How a network says that it takes no such batch.
_REFUSALS = (RuntimeError, ValueError, TypeError, LookupError, AssertionError, AttributeError)


class Emptying(NamedTuple):
    """The output of a network that has emptied lists among its arguments.

    A UNet does that with a T2I-Adapter's residuals. `lists` are their positions in `_lists_in`.
    """

    output: Any
    lists: tuple[int, ...]


class Networks:
    """Evaluates flattened calls. An answer travels as its layout's name and its leaves.

    A call names its network, or one of its methods as `network:method`.
    """

    def __init__(self, networks: dict[str, Callable[..., Any]]) -> None:
        self.by_name = networks
        self.layouts: dict[str, Layout] = {}
        self._parts_that_fit: dict[Any, int] = {}

    def __getitem__(self, name: str) -> Callable[..., Any]:
        owner, _, method = name.partition(":")
        return getattr(self.by_name[owner], method) if method else self.by_name[owner]

    def __call__(self, share: list[Batch]) -> list[Any]:
        """For each batch, an answer to each part, or None if it has failed its trial."""
        return [self._reply(Batch(*batch)) for batch in share]

    @torch.no_grad()
    def answer(self, call: Flat) -> Flat:
        """Run the call's helpers, and then its network on their outputs."""
        main, helpers, links = call.build()
        with autocast_to(main.autocast, device_of(call.leaves)):
            if helpers:
                outputs = [self._run(x.network, x.args, x.kwargs).leaves for x in helpers]
                given = {k: _masked(outputs[h][j], helpers[h].mask) for k, h, j in links}
                main = call.replaced(given).build().main
            answer = self._run(main.network, main.args, main.kwargs)
        self.layouts[answer.layout.name] = answer.layout
        return answer

    def _reply(self, batch: Batch) -> list[Any] | None:
        try:
            return [(answer.layout.name, answer.leaves) for answer in self._answers(batch)]
        except (RowsInteract, *_REFUSALS) as error:
            if batch.on_trial and not is_out_of_memory(error):
                return None
            raise

    def _answers(self, batch: Batch) -> list[Flat]:
        """Halves the batch when memory runs out, and keeps later ones that small."""
        count, shapes = len(batch.parts), Flat(batch.layout, batch.parts[0][0]).shapes
        if count <= (most := self._parts_that_fit.get(shapes, count)):
            try:
                call = batch.call()
                with traced(batch, call) if batch.traced else nullcontext():
                    answer = self.answer(call)
                return batch.split(answer)
            except RuntimeError as error:
                # A rank that changed its batch alone would fall out of step with its group.
                if count + batch.padding == 1 or shares_calls() or not is_out_of_memory(error):
                    raise
            # Outside the `except`, so that the failed call's frames are gone.
            most = self._parts_that_fit[shapes] = max(1, count // 2)
            logger.warning("Out of memory at %d rows; trying fewer.", sum(batch.sizes))
            clear_device_cache(garbage_collection=True)
        chunks = (batch.parts[start : start + most] for start in range(0, count, most))
        return [
            x for parts in chunks for x in self._answers(batch._replace(parts=parts, padding=0))
        ]

    def _run(self, name: str, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Flat:
        before, lists = Flat.of((args, kwargs)), [(x, [*x]) for x in _lists_in(args, kwargs)]
        writes = _writes(before)
        if (second := self.by_name.get(f"{name}_2")) is not None:
            _offload_for(self[name], second)
        output = self[name](*args, **kwargs)
        if emptied := tuple(k for k, (now, old) in enumerate(lists) if old and not now):
            output = Emptying(output, emptied)
            for position in emptied:
                lists[position][0].extend(lists[position][1])
        after = Flat.of((args, kwargs))
        is_intact = after.layout is before.layout and _writes(after) == writes
        pairs = zip(before.leaves, after.leaves, strict=False)
        if not is_intact or any(a is not b and equal(a, b) is not True for a, b in pairs):
            raise CannotParallelize(
                "the network writes to its arguments, as into a key-value cache"
            )
        return Flat.of(output).map(cloned)  # The next CUDA graph to run may write over it.


def _offload_for(first: Any, second: Any) -> None:
    """Under model offloading, send the second of two experts away before the first runs.

    accelerate does only the reverse, and leaves the second to the decoder. But a worker never
    decodes, and a round may go back from one expert's steps to the other's.
    """
    hook = offload_hook_of(second)
    earlier = getattr(getattr(hook, "prev_module_hook", None), "model", None)
    if uncompiled(earlier) is uncompiled(first) and not next(second.parameters()).is_cpu:
        hook.init_hook(second)
        clear_device_cache()


def _lists_in(args: tuple[Any, ...], kwargs: dict[str, Any]) -> list[list[Any]]:
    return [value for value in (*args, *kwargs.values()) if type(value) is list]


def _masked(output: Any, mask: Tensor | None) -> Any:
    return output if mask is None else output * mask.view(-1, *[1] * (output.ndim - 1))


def _writes(flat: Flat) -> list[int | None]:
    return [writes_to(x) for x in flat.leaves if isinstance(x, Tensor)]


def run_everywhere(runner: Runner, call: Flat) -> None:
    """Have every worker make this call, to warm up or to raise what it raises."""
    runner.run([[Batch.whole(call)] for _ in range(runner.workers)])


def delivered(answer: Flat, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    """The network's output for the loop, whose lists end up as the network would leave them."""
    if type(output := answer.build()) is not Emptying:
        return output
    lists = _lists_in(args, kwargs)
    for position in output.lists:
        lists[position].clear()
    return output.output
