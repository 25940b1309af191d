"""`parallelize` and the swap-in class."""

import copy
import functools
import inspect
import json
from typing import Any, Literal, Self

from diffusers import DiffusionPipeline, StableDiffusionPipeline

from ..execution.batch import Runner
from ..execution.options import Options
from ..solver.report import Report
from . import ranks
from .adapters.families import family_of
from .adapters.network import Network
from .adapters.request import ParallelRequest, SequentialRequest
from .guards import check_batchable, check_depth
from .locks import exclusive
from .standin import StandIn, restore_modules, standing_in


class ParallelPipeline(DiffusionPipeline):
    """Goes before a stock pipeline class, and runs its `__call__` with a stand-in denoiser."""

    _stock_class: Any
    _options = Options()

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        """The stock call. It also takes the settings of `parallelize`, and adds `out.report`."""
        options = self._options.overridden(kwargs)
        check_depth(self.scheduler, options)
        # Some stock loops write into the dicts that they are given.
        kwargs = {name: dict(v) if isinstance(v, dict) else v for name, v in kwargs.items()}
        bound = inspect.signature(self._stock_class.__call__).bind(self, *args, **kwargs)
        arguments = {name: v for name, v in bound.arguments.items() if name != "self"}
        with exclusive(self):
            network = self._network()
            lead = functools.partial(self._run, network, options, arguments, args, kwargs)
            output, report = ranks.run(self, network, options, arguments, lead)
        if not isinstance(output, tuple):
            output.report = report
        return output

    def _network(self) -> Network:
        denoiser = getattr(self, family_of(self._stock_class).denoiser)
        if type(denoiser) is StandIn:
            raise RuntimeError("A pipeline cannot be called from its own callback.")
        return Network(denoiser, getattr(self, "controlnet", None))

    def _run(
        self,
        network: Network,
        options: Options,
        arguments: dict[str, Any],
        args: tuple[Any, ...],
        kwargs: dict[str, Any],
        runner: Runner,
    ) -> tuple[Any, Report]:
        family, loop = family_of(self._stock_class), self._stock_class.__call__
        request: ParallelRequest | SequentialRequest
        is_plain = options.depth is None and options.max_batch_size is None and runner.ranks == 1
        if options.window == 1 and is_plain:
            request = SequentialRequest(family, network)
        else:
            check_batchable(self.scheduler, network, family, arguments)
            request = ParallelRequest(family, network, runner, options)
        with standing_in(self, request.handlers(), loop):
            return loop(self, *args, **kwargs), request.report()

    def maybe_free_model_hooks(self) -> None:
        """The loop is over: offload hooks go back on the real modules."""
        restore_modules(self)
        super().maybe_free_model_hooks()

    def to_json_string(self) -> str:
        """Saved folders name the stock class, so that diffusers loads them without this package."""
        config = json.loads(super().to_json_string())
        config["_class_name"] = self._stock_class.__name__
        return json.dumps(config, indent=2, sort_keys=True) + "\n"

    @classmethod
    def from_pipe(cls, pipeline: Any, **kwargs: Any) -> Self:
        """As in diffusers, but with its own scheduler, and no cast unless a dtype is given."""
        kwargs.setdefault("scheduler", copy.deepcopy(pipeline.scheduler))
        if kwargs.get("dtype") or kwargs.get("torch_dtype"):
            return super().from_pipe(pipeline, **kwargs)
        kwargs = {name: v for name, v in kwargs.items() if name not in ("dtype", "torch_dtype")}
        offered = {**pipeline.config, **pipeline.components}
        names = inspect.signature(cls.__init__).parameters.keys() & offered.keys()
        return cls(**{name: offered[name] for name in names} | kwargs)


class PicardStableDiffusionPipeline(ParallelPipeline, StableDiffusionPipeline):
    """`StableDiffusionPipeline` with parallel sampling: the same loaders, arguments and outputs.

    A call also takes the settings of `parallelize`, and its output has a `report`.
    """

    _stock_class = StableDiffusionPipeline


def parallelize(
    pipe: Any,
    *,
    window: int | Literal["auto"] = Options.window,
    tolerance: float = Options.tolerance,
    depth: int | None = Options.depth,
    max_batch_size: int | None = Options.max_batch_size,
    distributed: bool = Options.distributed,
    timeout: float = Options.timeout,
) -> Any:
    """A pipeline on the same weights that samples in parallel. `pipe` is unchanged.

    The settings are defaults: a call can override each of them.

    Args:
        pipe: A stock diffusers pipeline.
        window: The most steps in one round. 1 is the stock sampler, bit for bit; "auto" chooses
            from the measured cost of a batch.
        tolerance: How far a step's input may be from the one that was evaluated. Smaller is
            closer to the stock image, and takes more rounds.
        depth: Run the paper's Algorithm 2 with this many iterations, in place of the adaptive
            wavefront. It needs `PicardScheduler`, and ignores `window` and `tolerance`.
        max_batch_size: The most rows in one network call on one device.
        distributed: Split each round over the ranks, if the script was launched on several.
        timeout: Seconds to wait for another rank before raising.
    """
    options = Options(window, tolerance, depth, max_batch_size, distributed, timeout)
    stock_class: Any = getattr(pipe, "_stock_class", type(pipe))
    parallel_class = _parallel_class(stock_class)
    check_depth(pipe.scheduler, options)
    fast: Any = object.__new__(parallel_class)
    with exclusive(pipe):
        vars(fast).update(vars(pipe), _options=options, scheduler=copy.deepcopy(pipe.scheduler))
    restore_modules(fast)
    return fast


@functools.cache
def _parallel_class(stock: type) -> type:
    family_of(stock)
    if stock is StableDiffusionPipeline:
        return PicardStableDiffusionPipeline
    namespace = {"_stock_class": stock, "__module__": __name__}
    return type(f"Picard{stock.__name__}", (ParallelPipeline, stock), namespace)
