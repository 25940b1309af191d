"""`parallelize`, and the parallel classes that it makes from stock ones."""

import copy
import functools
import inspect
import json
import re
from collections.abc import Callable
from dataclasses import asdict
from typing import Any, Literal, ParamSpec, Self, TypeVar, cast

from diffusers import DiffusionPipeline

from ..checks import Fidelity, Tolerance
from ..internals import CLASS_NAME, MODULAR_SPECS, NAME_OR_PATH, without_torchvision_notices
from ..objects.standin import real
from ..options import Devices, Options
from ..report import Report
from .depth import check_depth
from .invocation import invoke, is_modular, last_report_of, require_denoiser
from .locks import between_calls, exclusive
from .networks import PipelineNetworks
from .other_loops import warn_of_other_loops
from .wrapping import attributes_for, own_copy, remember_source, with_stock_signature

with without_torchvision_notices():  # The user may never need its image processors.
    from diffusers import StableDiffusionPipeline

_CALL_SETTINGS = {k: v for k, v in asdict(Options()).items() if k[0] != "_"} | {"compare": False}
_ADAPTER_METHODS = re.compile(
    r"(un)?(load|fuse|set|enable|disable|delete)_.*(lora|adapter|inversion)"
)

P = ParamSpec("P")
T = TypeVar("T")


class Parallel:
    """A mixin that makes a stock pipeline class run its `__call__` with a stand-in denoiser."""

    _stock_class: Any
    _options = Options()

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if (stock := vars(cls).get("_stock_class")) is not None:
            cls.__name__ = stock.__name__  # diffusers looks pipelines up by name.
            cls.__call__ = with_stock_signature(invoke, stock.__call__, _CALL_SETTINGS)  # type: ignore[method-assign]
            for name in filter(_ADAPTER_METHODS.match, dir(stock)):
                if inspect.isfunction(method := inspect.getattr_static(cls, name)):
                    setattr(cls, name, between_calls(method))
            warn_of_other_loops(cls, stock)

    @property
    def last_report(self) -> Report | None:
        """The report of this thread's last call that returned, or None before the first."""
        return last_report_of(self)

    def __reduce_ex__(self, protocol: Any) -> Any:
        """Pickle by way of the stock class, since a class that we made cannot be imported."""
        if type(self) is not _parallel_class(self._stock_class):
            return super().__reduce_ex__(protocol)
        return _blank, (self._stock_class,), self.__getstate__()

    def to_json_string(self) -> str:
        """Write the config under the stock class's name, which loads without this package."""
        config = json.loads(self._stock_class.to_json_string(self))
        config[CLASS_NAME] = self._stock_class.__name__
        return json.dumps(config, indent=2, sort_keys=True) + "\n"


class ParallelPipeline(Parallel, DiffusionPipeline):
    """The base of the parallel classes for standard pipelines. Modular ones use the mixin."""

    @classmethod
    def from_pipe(cls, pipeline: Any, **kwargs: Any) -> Self:
        """As in diffusers, but with its own scheduler, and no cast unless a dtype is given."""
        if hasattr(pipeline, "scheduler"):
            kwargs.setdefault("scheduler", own_copy(pipeline.scheduler))
        if kwargs.get("dtype") or kwargs.get("torch_dtype"):
            fast = super().from_pipe(pipeline, **kwargs)
        else:
            kwargs = {name: v for name, v in kwargs.items() if name not in ("dtype", "torch_dtype")}
            offered = {**pipeline.config, **pipeline.components}
            names = inspect.signature(cls.__init__).parameters.keys() & offered.keys()
            fast = cls(**{name: offered[name] for name in names} | kwargs)
            if NAME_OR_PATH in offered:
                fast.register_to_config(**{NAME_OR_PATH: offered[NAME_OR_PATH]})
        remember_source(fast, pipeline)
        return fast


class PicardStableDiffusionPipeline(ParallelPipeline, StableDiffusionPipeline):
    """`StableDiffusionPipeline` with parallel sampling: the same loaders, arguments and outputs.

    A call also takes the settings of `parallelize`, and its output has a `report`.
    """

    _stock_class = StableDiffusionPipeline


def _keeping_settings(function: Callable[P, T]) -> Callable[P, T]:
    """Give `function` the settings of a pipeline that is parallel already, as its defaults."""

    @functools.wraps(function)
    def call(pipe: Any, **given: Any) -> Any:
        options = vars(pipe._options) if isinstance(pipe, Parallel) else {}
        kept = {name: value for name, value in options.items() if name in _CALL_SETTINGS}
        return cast(Any, function)(pipe, **kept | given)

    return cast(Callable[P, T], call)


@_keeping_settings
def parallelize(
    pipe: Any,
    *,
    window: int | Literal["auto"] = Options.window,
    tolerance: Tolerance = Options.tolerance,
    depth: int | None = Options.depth,
    max_batch_size: int | None = Options.max_batch_size,
    distributed: bool = Options.distributed,
    timeout: float = Options.timeout,
    devices: Devices = Options.devices,
    context_parallel: int = Options.context_parallel,
    fidelity: Fidelity = Options.fidelity,
) -> Any:
    """Make a pipeline on the same weights that samples in parallel. `pipe` is unchanged.

    The settings are defaults: a call can override each of them. A call also takes `compare=True`,
    which runs the stock sampler too and puts the PSNR in `out.report.psnr`. If `pipe` is parallel
    already, it passes on the settings that are not given here.

    Args:
        pipe: Any diffusers pipeline, standard or modular, that has a denoising network.
        fidelity: "same" evaluates every step. "close" evaluates some and interpolates the
            others under error control, which also gains on one device.
        window: The most steps that one round evaluates. With "same", 1 is the stock sampler, bit
            for bit. "auto" gives each device one row, or more where a call is cheap.
        tolerance: Scales the error that a step may leave. Smaller is
            closer to the stock image, and takes more rounds. "auto" is 0.035, with an
            allowance for the rounding of half precision.
        depth: Run the paper's Algorithm 2 with this many iterations, in place of the adaptive
            wavefront. It needs `PicardScheduler`, and ignores `window` and `tolerance`.
        max_batch_size: The most rows in one network call on one device.
        distributed: Split each round over the ranks, if the script was launched on several.
        timeout: Seconds that another rank may be silent before this raises. A busy rank is not.
        devices: Use several devices from this one process, with no launcher: "all", or a list
            like ["cuda:0", "cuda:1"]. Each gets a thread and a copy of the denoising networks.
        context_parallel: Under a launcher, groups of this many ranks split each network call with
            diffusers' context parallelism, and the steps of a round go to the groups.
    """
    options = Options(
        window,
        tolerance,
        depth,
        max_batch_size,
        distributed,
        timeout,
        devices,
        context_parallel,
        fidelity,
    )
    if not (isinstance(pipe, DiffusionPipeline) or is_modular(pipe)):
        raise TypeError(
            "parallelize needs a DiffusionPipeline or a ModularPipeline, not a "
            f"{type(pipe).__name__}. For a sampling loop of your own, use speculate(loop, network)."
        )
    kind: Any = type(pipe)
    fast: Any = object.__new__(kind) if isinstance(pipe, Parallel) else _blank(kind)
    require_denoiser(pipe, PipelineNetworks(pipe))
    check_depth(pipe, options)
    exclusive(pipe, lambda: _share_components(fast, pipe))
    vars(fast)["_options"] = options
    remember_source(fast, pipe)
    return fast


def _share_components(fast: Any, pipe: Any) -> None:
    """Give `fast` the attributes of `pipe`, with its own copy of those that keep state."""
    vars(fast).update(attributes_for(fast, pipe))
    vars(fast).update({k: own_copy(real(v)) for k, v in vars(fast).items()})
    if is_modular(pipe):  # Loading or replacing a component edits these.
        vars(fast).update({k: copy.deepcopy(vars(pipe)[k]) for k in MODULAR_SPECS})


def _blank(stock: type) -> Any:
    return object.__new__(_parallel_class(stock))


@functools.cache
def _parallel_class(stock: type) -> type:
    if stock is StableDiffusionPipeline:
        return PicardStableDiffusionPipeline
    namespace = {"_stock_class": stock, "__module__": __name__, "__doc__": stock.__doc__}
    base = ParallelPipeline if issubclass(stock, DiffusionPipeline) else Parallel
    return type(f"Picard{stock.__name__}", (base, stock), namespace)
