"""Running a program ahead of the loop. It writes to no tensor, and moves no stream or scheduler."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..objects.flat import Flat
from ..objects.interruptions import is_interruption
from ..objects.rng import PrivateStreams
from ..objects.trees import built, leaves_of
from .operations import Operation, Role
from .program import Instruction, Program
from .schedulers import SchedulerCopies
from .values import Value, storage_of

#: Runs a scheduler's method, given the operation, its arguments and its keywords.
RunMethod = Callable[[Operation, Any, dict[str, Any]], Any]

_UNKNOWN = object()  # What a slot holds if its tensor is gone, or its table has ended.


class Replay:
    """Gives the loop's next calls, one for each guess.

    Args:
        copies: By the id of a tensor of the loop, an equal one to use in its place.
        run_method: Stands for the scheduler.
        is_again: Begin with the turn that was recorded, and not with the one after it.

    Attributes:
        fault: Why it has stopped, if not because the loop ends or takes another branch.
    """

    def __init__(
        self,
        program: Program,
        copies: dict[int, Tensor],
        run_method: RunMethod | None = None,
        is_again: bool = False,
    ) -> None:
        self._program, self._streams = program, PrivateStreams()
        self._run_method = run_method or SchedulerCopies(self._streams).run
        writes = any(one.operation.writes for one in program.instructions)
        self._copies = {} if writes else copies  # A copy shares its memory with no view.
        self._slots = [*map(self._loaded, program.start)]
        self._position, self._turn, self._calls = 0, -is_again, 0
        self.fault: str | None = None

    @property
    def place(self) -> int:
        """The place of the last call in its step."""
        return self._program.places[(self._calls - 1) % len(self._program.places)]

    @property
    def next_place(self) -> int:
        return self._program.places[self._calls % len(self._program.places)]

    def after(self, answer: Flat | None) -> Flat | None:
        """The call that follows this answer to the last one, or None if that cannot be told."""
        try:
            with torch.no_grad():
                return self._run(answer)
        except Exception as error:
            if is_interruption(error):
                raise
            self.fault = f"on guesses its operations raise {type(error).__name__}: {error}"
            return None

    def _run(self, answer: Flat | None) -> Flat | None:
        instructions, slots = self._program.instructions, self._slots
        if self._position % len(instructions) == 0:
            self._begin_turn()
        for position in range(self._position, len(instructions)):
            operation, given, made = instruction = instructions[position]
            leaves, role = [slots[k] for k in given], operation.role
            if any(leaf is _UNKNOWN for leaf in leaves):
                return None
            if role is Role.CALL:
                self._position, self._calls = position + 1, self._calls + 1
                return Flat(operation.kind[1], leaves)
            if role is Role.ANSWER:
                results = answer.leaves if answer else [_UNKNOWN] * len(made)
            else:
                result = self._apply(instruction, leaves)
                if role is Role.GUARD and result != operation.made[0]:
                    return None
                results = [result] if isinstance(result, Tensor) else leaves_of(result)
            for slot, leaf in zip(made, results, strict=False):
                if slot is not None:
                    slots[slot] = leaf
        return None

    def _begin_turn(self) -> None:
        self._position, self._turn = 0, self._turn + 1
        if not self._turn:
            return
        slots, program = self._slots, self._program
        for slot, value in [(slot, slots[source]) for slot, source in program.carried.items()]:
            slots[slot] = value
        for slot, course in program.moving.items():
            value = course.at(self._turn) if self._turn <= course.turns else None
            slots[slot] = _UNKNOWN if value is None else value

    def _apply(self, instruction: Instruction, leaves: list[Any]) -> Any:
        operation, given, _ = instruction
        if operation.writes:
            for slot in given[: operation.writes]:
                self._copy_memory_of(slot)
            leaves = [self._slots[k] for k in given]
        function, outline = operation.kind
        if type(count := outline[0]) is int:
            args, kwargs = leaves[:count], dict(zip(outline[1:], leaves[count:], strict=True))
        else:
            args, kwargs = built(outline, iter(leaves))
        if operation.role is Role.METHOD:
            return self._run_method(operation, args, kwargs)
        if operation.role is Role.DRAW:
            return self._streams.draw(function, args, kwargs)
        if operation.role is Role.SEED:
            return args[0].manual_seed(args[1])
        return function(*args, **kwargs)

    def _loaded(self, start: Any) -> Any:
        if type(start) is Value:
            held = start.get()
            return _UNKNOWN if held is None else self._copies.get(id(held), held)
        return self._streams.copy_of(start) if isinstance(start, torch.Generator) else start

    def _copy_memory_of(self, slot: int) -> None:
        """Move the slot's tensor to memory of its own, and with it each view that a slot holds."""
        if not isinstance(target := self._slots[slot], Tensor):
            return
        storage, size = storage_of(target), target.untyped_storage().nbytes() // target.itemsize
        memory = target.detach().as_strided([size], [1], 0).clone()
        for k, x in enumerate(self._slots):
            if isinstance(x, Tensor) and x.dtype is target.dtype and storage_of(x) == storage:
                self._slots[k] = memory.as_strided(x.shape, x.stride(), x.storage_offset())
