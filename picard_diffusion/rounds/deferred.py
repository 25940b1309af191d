"""Putting off a helper's call, such as a ControlNet's, until the network needs its outputs.

The two then run as one call on one worker, and the residuals are neither guessed, kept nor sent.
"""

from collections.abc import Callable
from typing import Any, Literal

import torch
from torch import Tensor

from ..objects.flat import Flat
from ..objects.trees import map_leaves
from ..workers.arguments import Arguments, HelperCall, Link, MainCall
from ..workers.batch import rows_of

#: A ControlNet in guess mode sees the prompted rows only, and the loop puts zeros before them.
Form = Literal["as given", "zeros", "after zeros"]


class Pending:
    """A helper's call.

    Args:
        evaluate: Makes the call after all, if the loop looks at an output.
        by_rows: Whether each argument with the sample's rows is known to hold one for each.
    """

    def __init__(self, call: Flat, evaluate: Callable[[], Any], by_rows: bool) -> None:
        self.call, self.by_rows, self._evaluate = call, by_rows, evaluate
        self._outputs: Any = None

    @property
    def outputs(self) -> Any:
        if not self.is_made:
            self._outputs = Flat.of(self._evaluate()).leaves
        return self._outputs

    @property
    def is_made(self) -> bool:
        return self._outputs is not None

    def promise(self, like: Flat) -> Any:
        """The output, with a `Deferred` for each tensor of `like`."""
        tensors = {k: leaf for k, leaf in enumerate(like.leaves) if isinstance(leaf, Tensor)}
        return like.replaced({k: Deferred.of(self, k, x) for k, x in tensors.items()}).build()

    def as_helper(self, form: Form) -> HelperCall:
        """The call as part of the network's, with a mask for the rows of its outputs if needed."""
        if form == "as given":
            return HelperCall(*self.call.build())
        rows = rows_of(self.call)
        sample = next(x for x in self.call.leaves if _has_rows(x, rows) and x.ndim > 1)
        doubled = self.call.map(lambda x: torch.cat([x, x]) if _has_rows(x, rows) else x)
        mask = torch.cat([sample.new_zeros(rows), sample.new_ones(rows)]).bool()
        return HelperCall(*doubled.build())._replace(mask=mask)


class Deferred(Tensor):
    """One output of a pending call. Any use but passing it on makes that call.

    `like` has its dtype and device, so that a cast which changes neither is no use.
    """

    pending: Pending
    position: int
    like: Tensor
    form: Form

    @classmethod
    def of(cls, pending: Pending, position: int, like: Tensor, form: Form = "as given") -> Any:
        deferred = torch.empty(0, device="cpu").as_subclass(cls)
        vars(deferred).update(pending=pending, position=position, like=like, form=form)
        return deferred

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        match func, args:
            case Tensor.to, [Deferred() as one, *how]:
                if one.like.to(*resolved(how), **resolved(kwargs or {})) is one.like:
                    return one
            case torch.zeros_like, [Deferred(form="as given") as one] if not kwargs:
                return cls.of(one.pending, one.position, one.like, "zeros")
            case torch.cat, [[Deferred(form="zeros") as zeros, Deferred(form="as given") as one]]:
                is_pair = (zeros.pending, zeros.position) == (one.pending, one.position)
                if is_pair and one.pending.by_rows and not kwargs:
                    return cls.of(one.pending, one.position, one.like, "after zeros")
        return func(*resolved(args), **resolved(kwargs or {}))


def resolved(tree: Any) -> Any:
    return map_leaves(_value, tree)


def flatten_call(name: str, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Flat:
    """The call, the pending calls that it needs, and for each of their outputs, where it goes."""
    flat = Flat.of(Arguments(MainCall(name, None, args, kwargs)))
    deferred = {k: leaf for k, leaf in enumerate(flat.leaves) if type(leaf) is Deferred}
    if not deferred:
        return flat
    resolved([x for x in deferred.values() if x.form == "zeros"])  # Their shapes are needed.
    waiting = {k: x for k, x in deferred.items() if not x.pending.is_made}
    helpers = list(dict.fromkeys((x.pending, x.form) for x in waiting.values()))
    links = [Link(k, helpers.index((x.pending, x.form)), x.position) for k, x in waiting.items()]
    values = {k: None if k in waiting else _value(x) for k, x in deferred.items()}
    calls = [pending.as_helper(form) for pending, form in helpers]
    return Flat.of(Arguments(flat.replaced(values).build().main, calls, links))


def _has_rows(leaf: Any, rows: int) -> bool:
    return isinstance(leaf, Tensor) and leaf.shape[:1] == (rows,)


def _value(leaf: Any) -> Any:
    if type(leaf) is not Deferred:
        return leaf
    output = leaf.pending.outputs[leaf.position]
    if leaf.form == "as given":
        return output
    zeros = torch.zeros_like(output)
    return zeros if leaf.form == "zeros" else torch.cat([zeros, output])
