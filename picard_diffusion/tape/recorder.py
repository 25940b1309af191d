"""Noting what the real loop does with tensors between the network's calls."""

from collections import deque
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.compiler import is_compiling
from torch.overrides import TorchFunctionMode

from ..internals import function_modes, pop_function_mode, push_function_mode
from ..objects.flat import Flat
from ..objects.rng import default_generator_of
from ..objects.trees import leaves_of, outline_of
from ..rounds.call import Call
from ..rounds.deferred import Deferred
from .operations import Operation, Role, Segment, nature_of, opened, unchanged
from .tables import MANY_ROWS, Tables
from .turns import LONGEST_PERIOD
from .values import Value, Values

T = TypeVar("T")

MOST_OPERATIONS = 4000  # Between two calls. More would cost as much to replay as a network.
_STEPS_KEPT = 2 * LONGEST_PERIOD + 2
_FACTS = frozenset({torch.Size, torch.dtype, torch.device, int, str})
_CONTAINERS = frozenset({tuple, list, dict, slice})
_USUAL_TYPES = ((), (Tensor,))


class Recorder(TorchFunctionMode):
    """A mode that keeps the operations of the last steps, between `start` and `stop`.

    Args:
        holds_first_step: Keep that step's tensors alive, so that it can be replayed as it was.

    Attributes:
        segments: One for each of the latest calls.
        tables: The tensors from which the loop may have taken its numbers.
    """

    def __init__(self, holds_first_step: bool = False) -> None:
        super().__init__()
        self.segments, self.tables = deque[Segment](), Tables()
        self._operations = deque[Operation](maxlen=MOST_OPERATIONS)
        self._values, self._seeds = Values(), set[int]()
        self._step, self._holds_first_step, self._is_on = -1, holds_first_step, False

    def start(self) -> None:
        self._is_on = True
        push_function_mode(self)

    def stop(self) -> None:
        """Leave the stack of modes, and hold nothing more. It does no harm to stop twice."""
        self._is_on = False
        self._take_off()
        for kept in (self.segments, self._operations, self._values, self.tables):
            kept.clear()

    def unrecorded(self, function: Callable[..., T], /, *args: Any, **kwargs: Any) -> T:
        """Call the function with this mode off the stack."""
        depth = self._take_off() if self._is_on else None
        try:
            return function(*args, **kwargs)
        finally:
            if depth is not None and self._is_on:
                self._put_on(depth)

    def component(self, function: Callable[..., T], /, *args: Any, **kwargs: Any) -> T:
        """Run an encoder or a decoder. A replay takes its result as the real step had it."""
        result = self.unrecorded(function, *args, **kwargs)
        if self._is_on and self.segments:
            self.unrecorded(self._note_unseen, leaves_of((args, kwargs)), leaves_of(result))
        return result

    def method(self, function: Callable[..., T], /, *args: Any, **kwargs: Any) -> T:
        """Run a scheduler's method as one operation. The scheduler is its first argument."""
        if self not in function_modes():  # As on another thread, or inside another method.
            return function(*args, **kwargs)
        return self.unrecorded(self._run_method, function, args, kwargs)

    def replaced(self, old: Any, new: Any) -> None:
        """A callback has put a tensor in the place of the latents. A replay leaves them be."""
        self._values.replace(old, new)

    def follows_an_answer(self, flat: Flat) -> bool:
        """Whether the call depends on an answer of the present step, and so begins the next."""
        return self._values.step_of(flat.leaves) == self._step

    def call(self, flat: Flat, numbered: Call) -> None:
        """Note a real call. `flat` has the loop's own tensors."""
        if numbered.step > self._step:
            self._step = numbered.step
            self._values.begin_step()
        self._values.largest = max([x.numel() for x in flat.leaves if type(x) is Tensor], default=0)
        given = [*map(self._values.of, flat.leaves)]
        self._values.holds_all = self._holds_first_step and not self._step
        self._operations.append(Operation(Role.CALL, (Role.CALL, flat.layout), given, []))
        kind = hash(tuple(operation.kind for operation in self._operations))
        self.segments.append(Segment([*self._operations], kind, numbered.step, numbered.place))
        self._operations.clear()
        while self.segments[0].step <= self._step - _STEPS_KEPT:
            self.segments.popleft()

    def answer(self, flat: Flat, is_a_helpers: bool) -> None:
        """Note what the loop is given. A call on a helper's answer stays in the same step."""
        step = self._step - is_a_helpers
        made = [self._values.new(x, step) if type(x) is Tensor else None for x in flat.leaves]
        self._operations.append(Operation(Role.ANSWER, (Role.ANSWER, flat.layout), [], made))

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if is_compiling():
            return func(*args, **kwargs or {})
        if Deferred in types:  # It comes back here with real tensors.
            return NotImplemented
        result = func(*args, **kwargs or {})
        if type(result) not in _FACTS and self._is_on:
            self._note_function(func, types, args, kwargs or {}, result)
        return result

    def _note_function(self, func: Any, types: Any, args: Any, kwargs: Any, result: Any) -> None:
        role, function, writes, writes_anywhere, reads_a_table = nature_of(func)
        if role is None or types not in _USUAL_TYPES:  # A subclass may run the user's code.
            self._note_unseen(leaves_of((args, kwargs)), leaves_of(result))
            return
        if reads_a_table and self._values.step_of(args[:1]) < 0:
            self.tables.add(args[0])
        if function is unchanged:
            args, kwargs = args[:1], {}
        writes = writes or bool(kwargs.get("inplace"))
        has_a_target = bool(args) and isinstance(args[0], Tensor)
        if writes_anywhere or kwargs.get("out") is not None or (writes and not has_a_target):
            self._note(role, function, args, kwargs, result, MOST_OPERATIONS)
        elif writes or role is Role.GUARD or _has_values(result):
            self._note(role, function, args, kwargs, result, writes)

    def _run_method(self, function: Any, args: Any, kwargs: Any) -> Any:
        result = function(*args, **kwargs)
        if self._is_on:
            self._note(Role.METHOD, function, args, kwargs, result)
        return result

    def _note(
        self, role: Role, function: Any, args: Any, kwargs: Any, result: Any, writes: int = 0
    ) -> None:
        leaves = [*args, *kwargs.values()]
        outline: Any = len(args), *kwargs
        if not _CONTAINERS.isdisjoint(map(type, leaves)):
            outline = outline_of((args, kwargs), leaves := [], opened)
        given, step = [*map(self._values.of, leaves)], -1
        for value in given:
            if type(value) is Value and value.step > step:
                step = value.step
            elif type(value) is np.ndarray and role is Role.PLAIN and not writes:
                self._note_unseen(leaves, leaves_of(result))  # Its numbers may change unseen.
                return
        results = [result] if type(result) is Tensor else leaves_of(result)
        made = [self._values.new(x, step) if type(x) in (Tensor, float) else x for x in results]
        if role is Role.DRAW:
            self._note_seed(kwargs.get("generator") or default_generator_of(result.device))
        if writes and step >= 0:
            self._values.written(given[:writes], step)
        self._operations.append(Operation(role, (function, outline), given, made, writes))
        if len(made) >= MANY_ROWS and function.__name__ == "unbind":
            self._values.join(made)
        elif step < 0 and not self.segments and type(result) is Tensor:
            self._values.join(made, (function, outline, result.numel()))

    def _note_seed(self, generator: torch.Generator) -> None:
        """Seeding is no operation of torch's, but a new seed shows at the next draw."""
        if (seed := generator.initial_seed()) not in self._seeds and self._step > 0:
            self._operations.append(Operation(Role.SEED, (Role.SEED, (2,)), [generator, seed], []))
        self._seeds.add(seed)

    def _note_unseen(self, given: list[Any], results: list[Any]) -> None:
        step = self._values.step_of(given)
        for tensor in results:
            if type(tensor) is Tensor:
                self._values.foreign(tensor, step)

    def _take_off(self) -> int | None:
        """Leave the stack, even from under a mode that the loop has entered, and give the place."""
        modes = function_modes()
        if self not in modes:
            return None
        depth = modes.index(self)
        for _ in modes[depth:]:
            pop_function_mode()
        for mode in modes[depth + 1 :]:
            push_function_mode(mode)
        return depth

    def _put_on(self, depth: int) -> None:
        above = [pop_function_mode() for _ in function_modes()[depth:]]
        for mode in (self, *reversed(above)):
            push_function_mode(mode)


def _has_values(result: Any) -> bool:
    if type(result) is Tensor or type(result) is float:
        return True
    return isinstance(result, tuple | list) and bool(result) and type(result[0]) is Tensor
