"""Every private name of torch and the Hugging Face libraries that this package relies on.

A library may rename these in any release, and most are read with a default, so a rename would
switch a safeguard off in silence. `tests/test_internals.py` tries each on the installed libraries.
A `part` is a module, or any other object with attributes. Importing this file imports only torch.
"""

import logging
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from datetime import timedelta
from types import MappingProxyType
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._device import DeviceContext
from torch.utils._python_dispatch import TorchDispatchMode

_NOTHING: Mapping[Any, Any] = MappingProxyType({})

# Torch's modules. The constants are keys of `vars(module)`.

PARAMETERS, BUFFERS, CHILDREN = "_parameters", "_buffers", "_modules"
FORWARD_HOOK_TABLES = ("_forward_pre_hooks", "_forward_hooks")
#: These say, by a hook's number, how it is to be called.
FORWARD_HOOK_FLAGS = (
    "_forward_pre_hooks_with_kwargs",
    "_forward_hooks_with_kwargs",
    "_forward_hooks_always_called",
)


def parameters_of(part: Any) -> Mapping[str, Any]:
    """The part's own parameters, not its children's. One that it does without is None."""
    return vars(part).get(PARAMETERS, _NOTHING)


def buffers_of(part: Any) -> Mapping[str, Any]:
    return vars(part).get(BUFFERS, _NOTHING)


def children_of(part: Any) -> Mapping[str, Any]:
    return vars(part).get(CHILDREN, _NOTHING)


def global_forward_hooks() -> tuple[dict[int, Any], dict[int, Any]]:
    """The live tables of the hooks that run before, and after, every module of the process."""
    return nn.modules.module._global_forward_pre_hooks, nn.modules.module._global_forward_hooks


# Torch's tensors, modes and random streams.


def writes_to(tensor: Tensor) -> int | None:
    """Torch's count of the writes to a tensor. It keeps none in inference mode."""
    return None if tensor.is_inference() else tensor._version


def counts_of_writes(tensors: Iterable[Tensor]) -> list[int]:
    """A quicker `writes_to` for many tensors, of which none was made in inference mode."""
    return [tensor._version for tensor in tensors]


def as_subclass(kind: type, data: Tensor) -> Tensor:
    """`data` as a tensor of this class, without running the class's constructor."""
    return Tensor._make_subclass(kind, data, False)


def ignoring_subclasses() -> AbstractContextManager[Any]:
    """In this block a tensor's own `__torch_function__` is not called."""
    return torch._C.DisableTorchFunctionSubclass()


def function_modes() -> list[Any]:
    """This thread's `TorchFunctionMode`s, with the innermost last."""
    return torch.overrides._get_current_function_mode_stack()


def pop_function_mode() -> Any:
    return torch.overrides._pop_mode()


def push_function_mode(mode: Any) -> None:
    torch.overrides._push_mode(mode)


#: The function mode that `torch.set_default_device` enters. It has a `device`.
DefaultDevice = DeviceContext
#: The modules of torch whose Python code stands between a caller and a function mode.
FUNCTION_MODE_RELAYS = ("torch._tensor", "torch.functional", "torch.overrides")


class DispatchMode(TorchDispatchMode):
    """A `TorchDispatchMode` that does not import torch's compiler, which is slow."""

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False


def dispatch_modes() -> list[Any]:
    """This thread's `TorchDispatchMode`s, with the innermost last."""
    return torch.utils._python_dispatch._get_current_dispatch_mode_stack()


def operator_name(operator: Any) -> str:
    """The name, such as "add_", of an operator that a `DispatchMode` is given."""
    return operator._opname


def operator_schema(function: Any) -> Any:
    """The schema of one overload in `torch.ops`, or None for any other function."""
    return getattr(function, "_schema", None)


def default_mps_generator() -> torch.Generator:
    return torch.mps._get_default_mps_generator()


def default_store() -> Any:
    """The key-value store through which the ranks found each other."""
    return torch.distributed.distributed_c10d._get_default_store()


def set_group_timeout(group: Any, timeout: timedelta) -> None:
    torch.distributed.distributed_c10d._set_pg_timeout(timeout, group)


# Torch's compiler.


def uncompiled(model: Any) -> Any:
    """The module that `torch.compile` has wrapped, or else the model itself."""
    return getattr(model, "_orig_mod", model) if isinstance(model, nn.Module) else model


def is_compiled_wrapper(part: Any) -> bool:
    """Whether it is what `torch.compile(module)` returns."""
    return "_orig_mod" in children_of(part)


def is_compiled_part(part: Any) -> bool:
    """Whether the part itself is compiled: wrapped, in place, as a function or by its forward."""
    attributes = vars(part)
    return (
        is_compiled_wrapper(part)
        or attributes.get("_compiled_call_impl") is not None
        or hasattr(attributes.get("forward"), "_torchdynamo_orig_callable")
        or "_torchdynamo_orig_callable" in attributes
    )


def is_compiler_loaded() -> bool:
    """Whether torch's compiler has been imported. If not, nothing has been compiled."""
    return "torch._dynamo" in sys.modules


def marks_graph_steps() -> bool:
    """Whether this process has called `cudagraph_mark_step_begin`, as ControlNet pipelines do."""
    trees = sys.modules.get("torch._inductor.cudagraph_trees")
    return trees is not None and trees.CUDAGraphTreeManager.user_invoked_mark_step()


def compiler_config() -> Any:
    return torch._dynamo.config


#: The settings in `compiler_config()` that limit how often one function is compiled.
RECOMPILE_LIMITS = ("cache_size_limit", "accumulated_cache_size_limit")

# Accelerate and peft. The constants are keys of `vars(module)`.

OFFLOAD_HOOK, FORWARD_BEFORE_OFFLOAD = "_hf_hook", "_old_forward"
SHARED_STATE = "_shared_state"  # The class attribute of `PartialState` that makes it one object.
ADAPTER_SWITCHES = ("_active_adapter", "_disable_adapters")


def offload_hook_of(part: Any) -> Any:
    """Accelerate's hook, which moves weights and inputs between devices, or None."""
    return getattr(uncompiled(part), "__dict__", _NOTHING).get(OFFLOAD_HOOK)


# Transformers.

#: The logger that speaks when a pipeline's module imports an image processor.
IMPORT_LOGGER = "transformers.utils.import_utils"


@contextmanager
def without_torchvision_notices() -> Iterator[None]:
    """Within the block, transformers does not say that an image processor falls back to PIL."""

    def is_about_something_else(record: logging.LogRecord) -> bool:
        return "requires torchvision (not installed); falling back" not in record.getMessage()

    logger = logging.getLogger(IMPORT_LOGGER)
    logger.addFilter(is_about_something_else)
    try:
        yield
    finally:
        logger.removeFilter(is_about_something_else)


# Diffusers' networks. The constants are keys of `vars(module)`, or of `vars(processor)`.

HOOK_REGISTRY, PARALLEL_CONFIG = "_diffusers_hook", "_parallel_config"


def hook_registry_of(part: Any) -> Any:
    return vars(part).get(HOOK_REGISTRY)


def diffusers_hooks_of(part: Any) -> Mapping[str, Any]:
    """The hooks that diffusers has put on the part, by name."""
    return _NOTHING if (registry := hook_registry_of(part)) is None else registry.hooks


def is_stateful_hook(hook: Any) -> bool:
    return hook._is_stateful


def hook_chain_of(registry: Any) -> list[Any]:
    """An object for each hook, whose attributes are the functions that run in its name."""
    return registry._fn_refs


def forward_under_hook(forward: Any) -> Any:
    """The function that one of diffusers' hooks has wrapped as `forward`."""
    cells = dict(zip(forward.__code__.co_freevars, forward.__closure__, strict=True))
    link = cells["function_reference"].cell_contents
    return link.original_forward or link.forward


def forget_child_registries(registry: Any) -> None:
    registry._child_registries_cache = None


def repeated_blocks_of(network: Any) -> Iterable[str]:
    """The names of the classes of which the network is mostly a stack."""
    return getattr(network, "_repeated_blocks", None) or ()


def context_plan_of(network: Any) -> Any:
    """Diffusers' plan for splitting each call over several ranks, or None."""
    return getattr(network, "_cp_plan", None)


def parallel_config_of(holder: Any) -> Any:
    """How a network or an attention processor is split over ranks, or None."""
    return getattr(holder, PARALLEL_CONFIG, None)


def ulysses_config(mesh: Any, device: torch.device) -> Any:
    """A `ParallelConfig` for Ulysses attention over `mesh`, as `enable_parallelism` sets one up."""
    from diffusers import ContextParallelConfig, ParallelConfig

    rank, size = torch.distributed.get_rank(), torch.distributed.get_world_size()
    place = {"_rank": rank, "_world_size": size, "_device": device}
    meshes = dict.fromkeys(("_mesh", "_flattened_mesh", "_ulysses_mesh"), mesh)
    ulysses = ContextParallelConfig(
        ulysses_degree=mesh.size(), _ulysses_local_rank=mesh.get_local_rank(), **place, **meshes
    )
    return ParallelConfig(context_parallel_config=ulysses, _mesh=mesh, **place)


def add_context_hooks(network: Any, config: Any) -> None:
    from diffusers.hooks.context_parallel import apply_context_parallel

    apply_context_parallel(network, config.context_parallel_config, context_plan_of(network))


def remove_context_hooks(network: Any) -> None:
    from diffusers.hooks.context_parallel import remove_context_parallel

    remove_context_parallel(network, context_plan_of(network))


def whole_mesh_of(config: Any) -> Any:
    """All the ranks that share a call, for a `ContextParallelConfig` that has been set up."""
    return config._flattened_mesh


def sets_switches(backend: Any) -> bool:
    """Whether this backend chooses one of torch's kernels, for the whole process."""
    return str(getattr(backend, "value", backend)).startswith("_native_")


def attention_backend_of(processor: Any) -> Any:
    """The backend that was chosen for this processor, or None if it uses the default."""
    return getattr(processor, "_attention_backend", None)


def default_attention_backend() -> Any:
    """The attention backend of the process, or None if diffusers has not loaded its backends."""
    dispatch = sys.modules.get("diffusers.models.attention_dispatch")
    return dispatch and dispatch._AttentionBackendRegistry._active_backend


def attention_functions() -> Mapping[Any, Any]:
    """The function of each attention backend, including those that a user has registered."""
    dispatch = sys.modules.get("diffusers.models.attention_dispatch")
    return dispatch._AttentionBackendRegistry._backends if dispatch else _NOTHING


def attends_across_ranks(backend: Any) -> bool:
    from diffusers.models.attention_dispatch import _AttentionBackendRegistry

    return _AttentionBackendRegistry._is_context_parallel_available(backend)


# Diffusers' pipelines and schedulers.

#: Keys of a config, and of the JSON file that stores it.
CLASS_NAME, BLOCKS_CLASS_NAME, NAME_OR_PATH = "_class_name", "_blocks_class_name", "_name_or_path"
DEFAULTED_KEYS = "_use_default_values"
#: Keys of `vars(pipe)` for a modular pipeline. Loading or replacing a component edits the specs.
BLOCKS, MODULAR_SPECS = "_blocks", ("_component_specs", "_config_specs")


def blocks_of(pipe: Any) -> Any:
    """A modular pipeline's own blocks (the public `blocks` is a copy), or else None."""
    return getattr(pipe, BLOCKS, None)


def execution_device_of(pipe: Any) -> torch.device:
    """Where the pipeline computes, even while its weights are offloaded."""
    return torch.device(pipe._execution_device)


def model_offload_hooks_of(pipe: Any) -> list[Any]:
    """The hooks that `enable_model_cpu_offload` has made: one for each model, in order of use."""
    return pipe._all_hooks


#: A pipeline's call sets these, perhaps to the values that the last call has left.
SET_BY_A_CALL = ("_current_timestep", "_guidance_scale", "_num_timesteps")
SCHEDULER_INDICES = ("_begin_index", "_step_index")


def progress_bar_config_of(pipe: Any) -> dict[str, Any]:
    return getattr(pipe, "_progress_bar_config", {})


def init_keys_of(kind: Any) -> set[str]:
    """The config keys that a scheduler's or a model's class takes."""
    return kind._get_init_keys(kind)
