"""`parallelize` and the swap-in class."""

import functools
import inspect
import json
from dataclasses import asdict
from typing import Any, Literal, Self

from diffusers import DiffusionPipeline, StableDiffusionPipeline

from ..execution.options import Options
from ..solver.checks import Tolerance
from .adapters.depth import check_depth
from .adapters.standin import restore_modules
from .invocation import invoke
from .locks import exclusive
from .parts import Parts
from .twins.state import is_stepper
from .wrapping import attributes_for, own_scheduler, remember_source, with_stock_signature

_KEYWORDS = {k: v for k, v in asdict(Options()).items() if k[0] != "_"} | {"compare": False}


class ParallelPipeline(DiffusionPipeline):
    """Goes before a stock pipeline class, and runs its `__call__` with a stand-in denoiser."""

    _stock_class: Any
    _options = Options()

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if (stock := vars(cls).get("_stock_class")) is not None:
            cls.__name__ = stock.__name__  # diffusers looks pipelines up by name.
            cls.__call__ = with_stock_signature(invoke, stock.__call__, _KEYWORDS)

    def __reduce_ex__(self, protocol: Any) -> Any:
        """Pickle cannot import a class that `parallelize` made, so it makes the class again."""
        if type(self) is not _parallel_class(self._stock_class):
            return super().__reduce_ex__(protocol)
        return _blank, (self._stock_class,), self.__getstate__()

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
        if hasattr(pipeline, "scheduler"):
            kwargs.setdefault("scheduler", own_scheduler(pipeline.scheduler))
        if kwargs.get("dtype") or kwargs.get("torch_dtype"):
            fast = super().from_pipe(pipeline, **kwargs)
        else:
            kwargs = {name: v for name, v in kwargs.items() if name not in ("dtype", "torch_dtype")}
            offered = {**pipeline.config, **pipeline.components}
            names = inspect.signature(cls.__init__).parameters.keys() & offered.keys()
            fast = cls(**{name: offered[name] for name in names} | kwargs)
            if "_name_or_path" in offered:
                fast.register_to_config(_name_or_path=offered["_name_or_path"])
        remember_source(fast, pipeline)
        return fast


class PicardStableDiffusionPipeline(ParallelPipeline, StableDiffusionPipeline):
    """`StableDiffusionPipeline` with parallel sampling: the same loaders, arguments and outputs.

    A call also takes the settings of `parallelize`, and its output has a `report`.
    """

    _stock_class = StableDiffusionPipeline


def parallelize(
    pipe: Any,
    *,
    window: int | Literal["auto"] = Options.window,
    tolerance: Tolerance = Options.tolerance,
    depth: int | None = Options.depth,
    max_batch_size: int | None = Options.max_batch_size,
    distributed: bool = Options.distributed,
    timeout: float = Options.timeout,
) -> Any:
    """A pipeline on the same weights that samples in parallel. `pipe` is unchanged.

    The settings are defaults: a call can override each of them. A call also takes `compare=True`,
    which runs the stock sampler too and puts the PSNR in `out.report.psnr`.

    Args:
        pipe: Any diffusers pipeline that has a denoising network.
        window: The most steps in one round. 1 is the stock sampler, bit for bit; "auto" chooses
            from the measured cost of a batch.
        tolerance: How far a step's input may be from the one that was evaluated. Smaller is
            closer to the stock image, and takes more rounds. "auto" is strict, and tightens
            further where the sampler magnifies errors.
        depth: Run the paper's Algorithm 2 with this many iterations, in place of the adaptive
            wavefront. It needs `PicardScheduler`, and ignores `window` and `tolerance`.
        max_batch_size: The most rows in one network call on one device.
        distributed: Split each round over the ranks, if the script was launched on several.
        timeout: Seconds to wait for another rank before raising.
    """
    options = Options(window, tolerance, depth, max_batch_size, distributed, timeout)
    if not isinstance(pipe, DiffusionPipeline):
        raise TypeError(
            f"parallelize needs a DiffusionPipeline, not a {type(pipe).__name__}. For a sampling "
            "loop of your own, use speculate(loop, network)."
        )
    kind: Any = type(pipe)
    fast: Any = object.__new__(kind) if isinstance(pipe, ParallelPipeline) else _blank(kind)
    Parts(pipe, fast._stock_class)  # Refuses a pipeline that has no denoiser.
    check_depth(pipe, fast._stock_class, options)
    with exclusive(pipe):
        vars(fast).update(attributes_for(fast, pipe), _options=options)
        vars(fast).update({k: own_scheduler(v) for k, v in vars(pipe).items() if is_stepper(v)})
    restore_modules(fast)
    remember_source(fast, pipe)
    return fast


def _blank(stock: type) -> Any:
    return object.__new__(_parallel_class(stock))


@functools.cache
def _parallel_class(stock: type) -> type:
    if stock is StableDiffusionPipeline:
        return PicardStableDiffusionPipeline
    namespace = {"_stock_class": stock, "__module__": __name__, "__doc__": stock.__doc__}
    return type(f"Picard{stock.__name__}", (ParallelPipeline, stock), namespace)
