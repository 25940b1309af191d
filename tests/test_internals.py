"""Each private name that we rely on still means what we take it to mean.

Every test sets the scene through the library's public interface, so a rename makes it fail.
"""

import ast
import inspect
import json
import logging
from datetime import timedelta
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import accelerate
import diffusers
import peft
import pytest
import torch
import torch.distributed as dist
import transformers
from diffusers.hooks import HookRegistry, ModelHook
from diffusers.hooks.first_block_cache import FBCHeadBlockHook
from diffusers.models.attention_dispatch import AttentionBackendName, attention_backend
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.overrides import TorchFunctionMode

from picard_diffusion import internals


@pytest.fixture
def transformer():
    sizes = {"attention_head_dim": 12, "text_dim": 8, "freq_dim": 16, "ffn_dim": 16}
    return diffusers.WanTransformer3DModel(num_attention_heads=2, num_layers=1, **sizes)


@pytest.fixture
def group():
    dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
    yield dist.group.WORLD
    dist.destroy_process_group()


def test_every_name_is_tried_here():
    body = ast.parse(inspect.getsource(internals)).body
    names = {node.name for node in body if isinstance(node, ast.FunctionDef | ast.ClassDef)}
    targets = [target for node in body if isinstance(node, ast.Assign) for target in node.targets]
    names |= {x.id for target in targets for x in ast.walk(target) if isinstance(x, ast.Name)}
    ours = ast.walk(ast.parse(Path(__file__).read_text()))
    assert names - {node.attr for node in ours if isinstance(node, ast.Attribute)} == set()


def test_the_tables_of_a_module():
    norm = nn.BatchNorm1d(2)
    model = nn.Sequential(norm)
    assert internals.parameters_of(norm) is vars(norm)[internals.PARAMETERS]
    assert internals.buffers_of(norm) is vars(norm)[internals.BUFFERS]
    assert internals.children_of(model) is vars(model)[internals.CHILDREN]
    assert internals.parameters_of(norm)["weight"] is norm.weight
    assert internals.buffers_of(norm)["running_mean"] is norm.running_mean
    assert internals.children_of(model) == {"0": norm}


def test_operators():
    assert internals.operator_schema(torch.ops.aten.add_.Tensor).is_mutable
    assert internals.operator_schema(torch.add) is None


def test_forward_hooks():
    layer = nn.Identity()
    pre = layer.register_forward_pre_hook(print, with_kwargs=True).id
    post = layer.register_forward_hook(repr, with_kwargs=True, always_call=True).id
    tables = [vars(layer)[name] for name in internals.FORWARD_HOOK_TABLES]
    assert tables == [{pre: print}, {post: repr}]
    assert [[*vars(layer)[k]] for k in internals.FORWARD_HOOK_FLAGS] == [[pre], [post], [post]]
    before, after = internals.global_forward_hooks()
    with (
        nn.modules.module.register_module_forward_pre_hook(print) as first,
        nn.modules.module.register_module_forward_hook(repr) as second,
    ):
        assert (before[first.id], after[second.id]) == (print, repr)


def test_counts_of_writes():
    tensor = torch.zeros(1)
    before = internals.writes_to(tensor)
    tensor += 1
    assert [internals.writes_to(tensor)] == internals.counts_of_writes([tensor]) == [before + 1]
    with torch.inference_mode():
        assert internals.writes_to(torch.zeros(1)) is None


def test_tensor_subclasses():
    class Sealed(torch.Tensor):
        @classmethod
        def __torch_function__(cls, *args, **kwargs):
            raise PermissionError

    sealed = internals.as_subclass(Sealed, torch.ones(2))
    with pytest.raises(PermissionError):
        sealed.sum()
    with internals.ignoring_subclasses():
        assert sealed.sum() == 2


def test_function_modes():
    with torch.device("meta"):
        [mode] = internals.function_modes()
        assert isinstance(mode, internals.DefaultDevice)
        assert mode.device.type == "meta"
        assert mode is internals.pop_function_mode()
        is_off = torch.zeros(1).is_cpu
        internals.push_function_mode(mode)
        assert is_off
        assert torch.zeros(1).is_meta


def test_the_frames_between_a_caller_and_a_function_mode():
    homes = set()

    class Looking(TorchFunctionMode):
        def __torch_function__(self, func, types, args=(), kwargs=None):
            frame = inspect.currentframe().f_back
            while frame.f_globals is not globals():
                homes.add(frame.f_globals["__name__"])
                frame = frame.f_back
            return func(*args, **kwargs or {})

    with Looking():
        torch.norm(torch.ones(2).split(1)[0])
    assert homes == set(internals.FUNCTION_MODE_RELAYS)


def test_a_dispatch_mode():
    names, tensor = [], torch.ones(1)

    class Listing(internals.DispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            names.append(internals.operator_name(func))
            return func(*args, **kwargs or {})

    with Listing() as mode:
        assert internals.dispatch_modes() == [mode]
        tensor.add_(tensor)
    assert names == ["add_"]
    assert not hasattr(Listing.__torch_dispatch__, "__wrapped__")  # As the compiler would wrap it.


def test_the_stream_of_apple_gpus(monkeypatch):
    stream = torch.Generator()
    monkeypatch.setattr(torch.mps, "_get_default_mps_generator", lambda: stream)
    assert internals.default_mps_generator() is stream
    assert torch.equal(torch.mps.get_rng_state(), stream.get_state())


def test_each_way_to_compile():
    layer, in_place, by_forward = (nn.Linear(1, 1) for _ in range(3))
    wrapper, function = (torch.compile(x, backend="eager") for x in (layer, lambda x: x))
    in_place.compile(backend="eager")
    by_forward.forward = torch.compile(by_forward.forward, backend="eager")
    parts = layer, wrapper, in_place, by_forward, function
    assert [*map(internals.is_compiled_part, parts)] == [False, True, True, True, True]
    assert [*map(internals.is_compiled_wrapper, parts)] == [False, True, False, False, False]
    assert internals.uncompiled(wrapper) is internals.uncompiled(layer) is layer
    assert internals.is_compiler_loaded()
    assert all(getattr(internals.compiler_config(), k) > 0 for k in internals.RECOMPILE_LIMITS)


def test_marked_steps_of_cuda_graphs(monkeypatch):
    monkeypatch.setattr("torch._inductor.cudagraph_trees.MarkStepBox.mark_step_counter", 0)
    assert not internals.marks_graph_steps()
    torch.compiler.cudagraph_mark_step_begin()
    assert internals.marks_graph_steps()


def test_offloading():
    layer, hook = nn.Linear(1, 1), accelerate.hooks.ModelHook()
    forward = layer.forward
    assert internals.offload_hook_of(layer) is None
    accelerate.hooks.add_hook_to_module(layer, hook)
    assert internals.offload_hook_of(layer) is vars(layer)[internals.OFFLOAD_HOOK] is hook
    assert vars(layer)[internals.FORWARD_BEFORE_OFFLOAD] == forward


def test_the_switches_of_an_adapter():
    config = peft.LoraConfig(target_modules=["0"])
    [layer] = peft.inject_adapter_in_model(config, nn.Sequential(nn.Linear(2, 2)), "style")
    layer.enable_adapters(False)
    assert [vars(layer)[name] for name in internals.ADAPTER_SWITCHES] == [["style"], True]


def test_diffusers_hooks():
    layer, hook = nn.Identity(), ModelHook()
    forward = layer.forward
    assert not internals.diffusers_hooks_of(layer)
    (registry := HookRegistry.check_if_exists_or_initialize(layer)).register_hook(hook, "ours")
    assert internals.hook_registry_of(layer) is vars(layer)[internals.HOOK_REGISTRY] is registry
    assert internals.diffusers_hooks_of(layer) == {"ours": hook}
    assert [link.pre_forward for link in internals.hook_chain_of(registry)] == [hook.pre_forward]
    assert internals.forward_under_hook(layer.forward.func) == forward
    assert not internals.is_stateful_hook(hook)
    assert internals.is_stateful_hook(FBCHeadBlockHook)


def test_a_registry_forgets_those_below_it():
    model = nn.Sequential(nn.Identity())
    registry = HookRegistry.check_if_exists_or_initialize(model)
    if not hasattr(registry, "invalidate_child_registries_cache"):
        pytest.skip("this release of diffusers keeps no such list")
    registry.invalidate_child_registries_cache()
    theirs = dict(vars(registry))
    vars(registry).update({name: [] for name, value in theirs.items() if value is None})
    internals.forget_child_registries(registry)
    assert vars(registry) == theirs


def test_what_a_network_says_of_itself(transformer):
    assert type(transformer.blocks[0]).__name__ in internals.repeated_blocks_of(transformer)
    assert "rope" in internals.context_plan_of(transformer)
    for holder in (transformer, transformer.blocks[0].attn1.processor):
        assert getattr(holder, internals.PARALLEL_CONFIG) is None
        setattr(holder, internals.PARALLEL_CONFIG, "split")
        assert internals.parallel_config_of(holder) == "split"


def test_attention_backends(transformer):
    math, processor = AttentionBackendName("_native_math"), transformer.blocks[0].attn1.processor
    with attention_backend("native"):  # It puts back the default, which the next line may set.
        transformer.set_attention_backend(math.value)
    assert internals.attention_backend_of(processor) == math
    with attention_backend(math):
        assert internals.default_attention_backend() == math
    assert internals.attends_across_ranks(AttentionBackendName("native"))
    assert "math" in internals.attention_functions()[math].__name__
    assert not internals.attends_across_ranks(math)
    assert internals.sets_switches(AttentionBackendName._NATIVE_FLASH)
    assert not internals.sets_switches(AttentionBackendName.NATIVE)


def test_meshes_and_their_timeouts(group):
    mesh = init_device_mesh("cpu", (1, 1), mesh_dim_names=("ring", "ulysses"))
    config = diffusers.ContextParallelConfig(ulysses_degree=2)
    config.ulysses_degree = 1  # Its constructor takes no group of one.
    config.setup(0, 1, torch.device("cpu"), mesh)
    assert internals.whole_mesh_of(config).mesh.tolist() == [0]
    internals.set_group_timeout(group, timedelta(seconds=7))
    assert group._get_backend(torch.device("cpu")).options._timeout == timedelta(seconds=7)


def test_context_hooks(group, transformer):
    pair = mock.Mock(size=lambda: 2, get_local_rank=lambda: 0)
    config = internals.ulysses_config(pair, torch.device("cpu"))
    assert internals.whole_mesh_of(config.context_parallel_config) is pair
    internals.add_context_hooks(transformer, config)
    assert any(map(internals.diffusers_hooks_of, transformer.modules()))
    internals.remove_context_hooks(transformer)
    assert not any(map(internals.diffusers_hooks_of, transformer.modules()))


def test_the_state_that_ranks_share(group):
    store = internals.default_store()
    store.set("key", "value")
    assert store.get("key") == b"value"
    own = type("Own", (accelerate.PartialState,), {internals.SHARED_STATE: (state := {})})
    assert own(cpu=True).num_processes == state["num_processes"] == 1


def test_a_pipeline(stock):
    assert json.loads(stock.to_json_string())[internals.CLASS_NAME] == type(stock).__name__
    assert stock.config[internals.NAME_OR_PATH] == stock.name_or_path
    assert internals.progress_bar_config_of(stock) == {"disable": True}
    assert internals.blocks_of(stock) is None
    stock.enable_model_cpu_offload(device="cpu:1")
    assert stock.unet in [hook.model for hook in internals.model_offload_hooks_of(stock)]
    assert internals.execution_device_of(stock) == torch.device("cpu:1") != stock.device


@pytest.mark.skipif(
    transformers.is_torchvision_available() or not hasattr(transformers, "PilBackend"),
    reason="no image processor falls back to PIL",
)
def test_the_notice_of_an_image_processor_without_torchvision(caplog, monkeypatch):
    logger = logging.getLogger(internals.IMPORT_LOGGER)
    monkeypatch.setattr(logger, "handlers", [caplog.handler])
    monkeypatch.setattr(logger, "propagate", False)
    with caplog.at_level(logging.WARNING, logger.name):
        with internals.without_torchvision_notices():
            assert transformers.YolosImageProcessor
            logger.warning("Something else.")
        assert caplog.messages == ["Something else."]
        assert transformers.DonutImageProcessor
    [_, notice] = caplog.messages
    assert notice.startswith("`DonutImageProcessor` requires torchvision")


def test_what_a_call_sets():
    pipe = SimpleNamespace(**dict(zip(internals.SET_BY_A_CALL, (1, 2, 3), strict=True)))
    names = "current_timestep", "guidance_scale", "num_timesteps"
    assert [getattr(diffusers.WanPipeline, name).fget(pipe) for name in names] == [1, 2, 3]
    scheduler = diffusers.EulerDiscreteScheduler()
    vars(scheduler).update(zip(internals.SCHEDULER_INDICES, (4, 5), strict=True))
    assert (scheduler.begin_index, scheduler.step_index) == (4, 5)


def test_a_modular_pipeline():
    from diffusers.modular_pipelines import SequentialPipelineBlocks

    pipe = SequentialPipelineBlocks().init_pipeline()
    assert internals.blocks_of(pipe) is vars(pipe)[internals.BLOCKS]
    assert type(internals.blocks_of(pipe)) is SequentialPipelineBlocks
    assert pipe.config[internals.BLOCKS_CLASS_NAME] == "SequentialPipelineBlocks"
    assert [vars(pipe)[name] for name in internals.MODULAR_SPECS] == [{}, {}]


def test_a_schedulers_config():
    defaulted = diffusers.DDIMScheduler(beta_end=0.01).config[internals.DEFAULTED_KEYS]
    assert internals.init_keys_of(diffusers.DDIMScheduler) - {*defaulted} == {"self", "beta_end"}
