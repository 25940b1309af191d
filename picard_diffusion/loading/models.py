"""From settings to a loaded parallel pipeline, with no pickle unasked and no remote code."""

import copy
import functools
import inspect
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import torch

from ..demo import DEMO_MODEL
from ..internals import CLASS_NAME, progress_bar_config_of
from ..notes import is_main_rank, note
from ..pipelines import parallelize, serve
from ..pipelines.invocation import is_modular
from ..settings.model import Settings
from ..workers.threads.copies import share_copies
from .calls import hide_progress_bars
from .checkpoints import load_single_file
from .devices import claim_devices, emulates_bfloat16, listed_devices
from .failures import load_error
from .families import family_of
from .folders import current_id, load_folder, read_index, unused_by_workers
from .hardware import place
from .launch import starting_workers
from .logs import quietly, require_weights
from .loras import load_lora
from .modular import is_modular_name, load_modular
from .scheduler_choice import scheduler_for
from .tasks import class_for_task, makes_video, require_text_cleaner

Choose = Callable[[str, dict[str, Any]], Any]  # From a saved class name and index to a class.
ChooseDtype = Callable[[str, bool], torch.dtype]  # From that name, and whether there is a UNet.


def run_with_pipeline(settings: Settings, allow_pickle: bool, main: Callable[[Any], None]) -> None:
    """Load the pipeline on every rank, and run `main` with it on the main one."""
    pipe = load_parallel(settings, allow_pickle)
    serve(pipe, lambda: main(pipe))


def load_parallel(
    settings: Settings,
    allow_pickle: bool,
    choose: Choose | None = None,
    peers: Sequence[str] = (),
    **options: Any,
) -> Any:
    """Start any workers, and load the parallel pipeline. A worker loads the denoisers only.

    `peers` tells a worker all the command's devices.
    """
    options |= settings.model_dump(include={"context_parallel", "timeout"}, exclude_none=True)
    peers = peers or listed_devices(settings)
    load = functools.partial(
        load_parallel, allow_pickle=allow_pickle, choose=choose, peers=peers, **options
    )
    with starting_workers(settings, load):
        stock = load_pipeline(settings, allow_pickle, choose, not is_main_rank(), peers)
    hide_progress_bars(stock)
    return parallelize(stock, **options)


def for_task(pipe: Any, image: bool, mask: bool) -> Any:
    """Get the parallel pipeline that takes these inputs, with the weights and options of `pipe`."""
    if is_modular(pipe):  # It picks its blocks by its inputs.
        return pipe
    wanted = class_for_task(pipe._stock_class.__name__, pipe.config, image, mask)
    if wanted is pipe._stock_class:
        return pipe
    # A constructor may edit its scheduler's config, so it gets one to throw away.
    offered = {**pipe.config, **pipe.components, "scheduler": copy.deepcopy(pipe.scheduler)}
    names = inspect.signature(wanted.__init__).parameters.keys() & offered.keys()
    stock = wanted(**{name: offered[name] for name in names})
    stock.scheduler = pipe.scheduler
    stock.set_progress_bar_config(**progress_bar_config_of(pipe))
    sibling = parallelize(stock)
    sibling._options = pipe._options
    share_copies(pipe, sibling)
    return sibling


def is_video_model(settings: Settings) -> bool:
    """Whether the model makes video, from its index alone, before any weights are fetched."""
    model = settings.model or DEMO_MODEL
    if Path(model).is_file():
        return False
    model = current_id(model)
    with _loading("model", model):
        index = read_index(model)
        return makes_video(_by_task(settings)(index[CLASS_NAME], index))


def load_pipeline(
    settings: Settings,
    allow_pickle: bool,
    choose: Choose | None = None,
    denoisers_only: bool = False,
    peers: Sequence[str] = (),
) -> Any:
    """Load the stock pipeline, by default of the class that takes the settings' image and mask.

    Its default dtype also suits the devices in `peers`, since all ranks must hold the same weights.
    """
    device = claim_devices(settings)
    dtype_for = functools.partial(_dtype, settings, [device, *map(torch.device, peers)])
    model = current_id(settings.model or DEMO_MODEL)
    with _loading("model", model):
        source = _load_file if Path(model).is_file() else _load_folder
        load = functools.partial(
            source, model, settings, dtype_for, allow_pickle, choose or _by_task(settings)
        )
        pipe = _denoisers_of(load) if denoisers_only else load(False)
        require_weights(pipe)
    _load_loras(pipe, settings, allow_pickle, denoisers_only)
    with quietly():
        pipe.scheduler = scheduler_for(pipe, settings)
        place(pipe, settings, device)
    return pipe


def _denoisers_of(load: Callable[[bool], Any]) -> Any:
    """Load only the denoisers. If the constructor needs more, load all and drop the rest."""
    with suppress(AttributeError):
        return load(True)
    pipe = load(False)
    for name in unused_by_workers(pipe.config):
        setattr(pipe, name, None)
    return pipe


def _load_file(
    model: str,
    settings: Settings,
    dtype_for: ChooseDtype,
    allow_pickle: bool,
    choose: Choose,
    denoisers_only: bool,
) -> Any:
    def with_dtype(name: str) -> tuple[Any, torch.dtype]:
        has_unet = not name.startswith(("Flux", "StableDiffusion3"))
        return choose(name, {}), dtype_for(name, has_unet)

    base = settings.base_model
    return load_single_file(Path(model), base, allow_pickle, with_dtype, denoisers_only)


def _load_folder(
    model: str,
    settings: Settings,
    dtype_for: ChooseDtype,
    allow_pickle: bool,
    choose: Choose,
    denoisers_only: bool,
) -> Any:
    index = read_index(model)
    name = index[CLASS_NAME]
    pipeline_class = choose(name, index)
    dtype = dtype_for(name, "unet" in index)
    dtypes = {"default": dtype} | dict.fromkeys(family_of(name).float32_parts, torch.float32)
    if is_modular_name(name):
        return load_modular(model, index, dtypes, allow_pickle, denoisers_only)
    require_text_cleaner(pipeline_class)
    absent = {part: None for part, source in index.items() if source == [None, None]}
    skipped = unused_by_workers(index) if denoisers_only else {}
    return load_folder(pipeline_class, model, allow_pickle, skipped, torch_dtype=dtypes, **absent)


def _by_task(settings: Settings) -> Choose:
    image, mask = settings.image is not None, settings.mask is not None
    return functools.partial(class_for_task, image=image, mask=mask)


def _dtype(
    settings: Settings, devices: list[torch.device], name: str, has_unet: bool
) -> torch.dtype:
    if settings.dtype or devices[0].type == "cpu":
        return getattr(torch, settings.dtype or "float32")
    family = family_of(name)
    dtype = family.half or ("float16" if has_unet else "bfloat16")
    if dtype == "bfloat16" and (old := next(filter(emulates_bfloat16, devices), None)):
        dtype = family.without_bfloat16
        note(f"Loading in {dtype}, since {old} only emulates bfloat16. --dtype chooses another.")
    return getattr(torch, dtype)


def _load_loras(pipe: Any, settings: Settings, allow_pickle: bool, denoisers_only: bool) -> None:
    scales = {}
    for number, lora in enumerate(settings.loras):
        with _loading("LoRA", lora.source):
            if load_lora(pipe, lora, name := f"adapter{number}", allow_pickle, denoisers_only):
                scales[name] = lora.scale
    if scales:
        pipe.set_adapters([*scales], [*scales.values()])


@contextmanager
def _loading(what: str, name: str) -> Iterator[None]:
    try:
        with quietly():
            yield
    except Exception as error:
        raise load_error(what, name, error) from error
