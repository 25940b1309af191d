"""Keeping the stock pipeline in step with its parallel one, for a network's patch that holds it."""

from typing import Any

from ..internals import SCHEDULER_INDICES, SET_BY_A_CALL
from ..networks.parts import survey_of
from ..objects.classes import is_pipeline
from ..objects.standin import StandIn
from ..objects.variables import MISSING
from .wrapping import sources_of

_OF_A_SCHEDULE = (*SCHEDULER_INDICES, "num_inference_steps", "sigmas", "timesteps")


class Mirror:
    """Passes attributes between `fast` and its stock pipeline. Make it just before a call starts.

    A cache that was enabled before `parallelize` reads the timestep from the stock pipeline, and a
    hook may report to it. Only a pipeline that the networks' code holds is written to, and only
    as its own call would.
    """

    def __init__(self, fast: Any, models: list[Any]) -> None:
        sources = sources_of(fast)
        held = {*map(id, pipelines_held_by(models) if sources else ())}
        self._fast, self._sources = fast, [pipe for pipe in sources if id(pipe) in held]
        self._seen = {id(pipe): vars(pipe).copy() for pipe in (fast, *self._sources)}

    def show(self) -> None:
        """Before a call of the network, give the stock pipeline what the loop has set."""
        if not self._sources:
            return
        news = self._news(self._fast) | _some(self._fast, SET_BY_A_CALL)
        for pipe in self._sources:
            vars(pipe).update(news)
            self._news(pipe)
            if hasattr(self._fast, "scheduler") and hasattr(pipe, "scheduler"):
                vars(pipe.scheduler).update(_some(self._fast.scheduler, _OF_A_SCHEDULE))

    def collect(self) -> None:
        """After that call, give the loop what the network's code has set."""
        for pipe in self._sources:
            vars(self._fast).update(self._news(pipe))

    def _news(self, pipe: Any) -> dict[str, Any]:
        """The attributes that have changed since the last look."""
        before, now = self._seen[id(pipe)], vars(pipe).copy()
        self._seen[id(pipe)] = now
        changed = {k: v for k, v in now.items() if v is not before.get(k, MISSING)}
        return {k: v for k, v in changed.items() if StandIn not in (type(v), type(before.get(k)))}


def pipelines_held_by(models: list[Any]) -> list[Any]:
    """The pipelines that the networks' unknown code and hooks can get at."""
    survey = survey_of(models)
    code = [function for _, function in (*survey.code, *survey.diffusers_hooks)]
    reached = survey.reach([*code, *survey.hooks], with_writes=True).objects.values()
    kinds = {*filter(is_pipeline, {*map(type, reached)})}
    return [thing for thing in reached if type(thing) in kinds]


def _some(holder: Any, names: tuple[str, ...]) -> dict[str, Any]:
    return {name: vars(holder)[name] for name in names if name in vars(holder)}
