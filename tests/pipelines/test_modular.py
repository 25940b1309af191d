"""Diffusers' modular pipelines, each beside the stock one. The sweep covers the families."""

import copy
import json
import math
import multiprocessing
import os
from concurrent.futures import ThreadPoolExecutor

import diffusers
import own_blocks
import pytest
import simulated
import torch
import zoo
from diffusers import ComponentsManager, LayerSkipConfig
from diffusers.modular_pipelines import (
    PipelineState,
    SequentialPipelineBlocks,
    insert_step_callback,
)
from helpers import ROOT, assert_same, batch_sizes, psnr, quiet, rank_environments, seeded
from zoo.blocks import silenced
from zoo.runs import FEW_STEPS, NEAR, WINDOW, run

from picard_diffusion import parallelize

SD3 = "StableDiffusion3AutoBlocks"
TRAINED = str(ROOT / "panel/flow")
slow = pytest.mark.slow


def sd3_blocks():
    return zoo.MODULAR[SD3].blocks(SD3)


def sd3(blocks=None, **options):
    return zoo.MODULAR[SD3].around(blocks or sd3_blocks(), **options)


def call(pipe, arguments, steps=FEW_STEPS, **more):
    return pipe(**arguments, num_inference_steps=steps, generator=seeded(), **more)


def assert_parallel(stock, arguments, steps=12, changes=0):
    """Stock to rounding at tolerance 0, and near it in half the rounds at the default.

    Each of the `changes` that the loop makes in Python may cost a round.
    """
    fast = parallelize(stock, window=WINDOW)
    expected = run(stock, arguments, steps)
    exact, usual = run(fast, arguments, steps, tolerance=0), run(fast, arguments, steps)
    assert exact.faults(expected) == usual.faults(expected, math.inf) == []
    assert exact.warnings == usual.warnings == []
    assert_same(usual.latents[-1], expected.latents[-1], NEAR)
    assert usual.report.rounds <= steps / 2 + changes


@pytest.fixture(scope="module")
def shared():
    """For tests that leave the pipeline as it is."""
    return sd3()


@slow
def test_it_matches_stock_in_fewer_rounds(shared):
    assert_parallel(*shared)


def test_the_state_has_what_the_stock_state_has(shared):
    stock, arguments = shared
    expected = call(stock, arguments)
    state = call(parallelize(stock, window=WINDOW, tolerance=0), arguments)
    assert type(state) is PipelineState
    assert state.values.keys() == expected.values.keys()
    assert_same(state.images, expected.images)
    assert state.report.window == WINDOW


@pytest.mark.parametrize("output", ["images", ["latents", "images"], "height", "nil"])
def test_any_output(shared, output):
    stock, arguments = shared
    fast = parallelize(stock, window=WINDOW, tolerance=0)
    result, expected = (call(pipe, arguments, 3, output=output) for pipe in (fast, stock))
    assert type(result) is type(expected)
    assert not hasattr(result, "report")
    torch.testing.assert_close(result, expected, atol=1e-4, rtol=1e-4)
    assert fast.last_report.steps == 3


def test_each_thread_has_its_own_last_report(shared):
    fast = parallelize(shared[0], window=WINDOW)

    def reports(steps):
        before = fast.last_report
        call(fast, shared[1], steps, output="images")
        return before, fast.last_report.steps

    assert reports(3) == (None, 3)
    with ThreadPoolExecutor(1) as thread:
        assert thread.submit(reports, 2).result() == (None, 2)
    assert fast.last_report.steps == 3
    assert parallelize(fast).last_report is None


def test_a_standard_pipeline_has_a_last_report():
    stock, arguments = zoo.build("StableDiffusion3Pipeline")
    fast = parallelize(stock, window=WINDOW)
    assert call(fast, arguments, 3).report is fast.last_report
    assert type(call(fast, arguments, 2, return_dict=False)) is tuple
    assert fast.last_report.steps == 2


def test_the_denoising_blocks_alone_go_on_from_a_state():
    steps = sd3_blocks().sub_blocks
    encoder, prompts = sd3(steps["text_encoder"])
    stock, sizes = sd3(steps["denoise"])
    arguments = sizes | {"state": encoder(**prompts), "output": "latents"}
    fast = parallelize(stock, window=WINDOW)
    expected = call(stock, arguments, 12)
    assert_same(call(fast, arguments, 12, tolerance=0), expected)
    assert_same(call(fast, arguments, 12), expected, NEAR)
    assert fast.last_report.rounds <= 6


def test_without_a_denoiser_it_gives_the_stock_result_and_says_why():
    stock, arguments = sd3(sd3_blocks().sub_blocks["text_encoder"])
    fast = parallelize(stock, window=WINDOW)
    with pytest.warns(RuntimeWarning, match="no denoising network"):
        embeddings = fast(**arguments, output="prompt_embeds")
    assert torch.equal(embeddings, stock(**arguments, output="prompt_embeds"))
    assert fast.last_report.rounds == 0


@pytest.mark.parametrize(
    "name", ["Momentum", *(pytest.param(x, marks=slow) for x in ("Tally", "Churn"))]
)
def test_a_block_of_ones_own_inside_the_loop(shared, name):
    stock, arguments = sd3(own_blocks.inside_the_loop(sd3_blocks(), getattr(own_blocks, name)()))
    assert run(stock, arguments, 3).faults(run(*shared, 3))
    assert_parallel(stock, arguments)


@slow
def test_a_block_that_decodes_each_step_gains_and_decodes_once():
    assert_parallel(*sd3(own_blocks.inside_the_loop(sd3_blocks(), own_blocks.Preview())))


def test_a_step_callback_sees_real_steps_only_and_may_change_the_latents(shared):
    insert_step_callback(blocks := sd3_blocks())
    stock, arguments = sd3(blocks)
    seen = []

    def callback(pipe, step, timestep, values):
        seen.append(step)
        return {"latents": values["latents"] / 2} if step == 2 else {}

    more = {"steps": 12, "callback_on_step_end": callback}
    expected = call(stock, arguments, **more).images
    assert not torch.allclose(expected, call(*shared, 12).images, atol=1e-3)
    fast = parallelize(stock, window=WINDOW)
    assert_same(call(fast, arguments, tolerance=0, **more).images, expected)
    assert call(fast, arguments, **more).report.rounds <= 7
    assert seen == [*range(12)] * 3


def test_a_progress_bar_of_a_block_counts_real_steps_only():
    stock, arguments = sd3(own_blocks.inside_the_loop(sd3_blocks(), own_blocks.BarManager()))
    assert call(parallelize(stock, window=WINDOW), arguments).report.evaluations > FEW_STEPS
    assert own_blocks.BarManager.bar.n == FEW_STEPS


@slow
def test_blocks_can_read_the_networks_signature():
    stock, arguments = zoo.build("QwenImageAutoBlocks")  # It passes only what `forward` names.
    assert (
        run(parallelize(stock, window=WINDOW), arguments, 2, tolerance=0).faults(
            run(stock, arguments, 2)
        )
        == []
    )


def test_a_block_after_the_loop_runs_once(tmp_path):
    steps = sd3_blocks().get_workflow("text2image").sub_blocks
    steps.insert("log", own_blocks.Log(tmp_path / "log"), len(steps) - 1)
    stock, arguments = sd3(SequentialPipelineBlocks.from_blocks_dict(steps))
    report = call(parallelize(stock, window=WINDOW), arguments).report
    assert len(report.wavefront[-2]) > 1
    assert (tmp_path / "log").read_text() == "ran\n"


@pytest.mark.parametrize(
    ("name", "config"),
    [
        ("AdaptiveProjectedGuidance", {"adaptive_projected_guidance_momentum": -0.5}),
        pytest.param("AdaptiveProjectedMixGuidance", {}, marks=slow),
        pytest.param("ClassifierFreeGuidance", {"start": 0.25, "stop": 0.75}, marks=slow),
        pytest.param("ClassifierFreeZeroStarGuidance", {}, marks=slow),
        pytest.param("TangentialClassifierFreeGuidance", {}, marks=slow),
    ],
)
def test_guiders(name, config):
    stock, arguments = sd3()
    stock.update_components(guider=getattr(diffusers, name)(guidance_scale=3.0, **config))
    assert_parallel(stock, arguments, changes=len(config.keys() & {"start", "stop"}))


def hooking_guider(name, start, stop):
    layers = LayerSkipConfig([0], fqn="mid_block.attentions.0.transformer_blocks")
    prefix, config = {
        "SkipLayer": ("skip_layer_guidance_", {"skip_layer_config": layers}),
        "PerturbedAttention": ("perturbed_guidance_", {"perturbed_guidance_config": layers}),
        "Auto": ("", {"auto_guidance_config": layers, "dropout": 1.0}),
    }[name]
    span = {f"{prefix}start": start, f"{prefix}stop": stop}
    return getattr(diffusers, f"{name}Guidance")(3.0, **config, **span)


@slow
@pytest.mark.parametrize("span", [(0.0, 1.0), (0.3, 0.6)])
@pytest.mark.parametrize("name", ["SkipLayer", "PerturbedAttention", "Auto"])
def test_a_guider_that_hooks_the_network(name, span):
    stock, arguments = zoo.build("StableDiffusionXLAutoBlocks")
    fast = parallelize(stock, window=WINDOW)

    def guided(pipe, **settings):
        """With a new guider: the stock text encoder misreads one that has left its span."""
        pipe.update_components(guider=hooking_guider(name, *span))
        return run(pipe, arguments, 12, **settings)

    expected = guided(stock)
    assert guided(fast, tolerance=0).faults(expected) == []
    usual = guided(fast)
    assert_same(usual.latents[-1], expected.latents[-1], NEAR)
    if span == (0.0, 1.0):
        assert "adding and removing the hook" in usual.warnings[0]
    else:  # The steps after its span run in parallel again.
        assert usual.report.wavefront[-1].stop == 12
        assert len(usual.report.wavefront[-2]) > 1
    stock.update_components(guider=diffusers.ClassifierFreeGuidance(3.0))
    assert run(stock, arguments, 12).faults(expected)  # The hook matters.


@slow
def test_a_components_manager_that_offloads():
    def evict_all(hooks, **_):
        return hooks

    with simulated.gpu():
        stock, arguments = sd3(components_manager=(manager := ComponentsManager()))
        manager.enable_auto_cpu_offload("cuda", offload_strategy=evict_all)
        fast = parallelize(stock, window=WINDOW)
        images = call(fast, arguments, 12, output="images", tolerance=0)
        assert (stock.transformer.device.type, stock.vae.device.type) == ("cpu", "cuda")
        assert_same(images.cpu(), call(stock, arguments, 12, output="images").cpu())
        assert call(fast, arguments, 12).report.rounds <= 6


def test_updating_components_leaves_the_source_unchanged(shared):
    stock, arguments = shared
    before = dict(stock.components), dict(stock.config), copy.deepcopy(stock._component_specs)
    fast = parallelize(stock, window=WINDOW)
    other = copy.deepcopy(stock.transformer)
    fast.update_components(transformer=other, guider=diffusers.ClassifierFreeGuidance(2.0))
    with batch_sizes(other) as new, batch_sizes(stock.transformer) as old:
        call(fast, arguments)
    assert max(new) > 2
    assert not old
    assert (stock.components, dict(stock.config), stock._component_specs) == before


@slow
def test_it_saves_as_the_stock_pipeline(tmp_path):
    stock, _ = sd3(sd3_blocks().sub_blocks["denoise"])
    stock.save_pretrained(str(tmp_path))
    index = tmp_path / "modular_model_index.json"
    expected = json.loads(index.read_text())
    index.unlink()
    parallelize(stock).save_pretrained(str(tmp_path))
    assert json.loads(index.read_text()) == expected


@slow
def test_components_can_be_loaded_later_and_it_needs_the_standard_pipelines_rounds():
    fast = parallelize(source := silenced(sd3_blocks()).init_pipeline(TRAINED), window=WINDOW)
    fast.load_components([name for name in fast.null_component_names if not name.endswith("_3")])
    assert source.transformer is None
    assert source.scheduler is None
    plain = diffusers.DiffusionPipeline.from_pretrained(
        TRAINED, text_encoder_3=None, tokenizer_3=None
    )
    standard = parallelize(quiet(plain), window=WINDOW)
    fast.update_components(guider=diffusers.ClassifierFreeGuidance(3.5))
    arguments = {"prompt": "a red sneaker", "max_sequence_length": 8, "output_type": "pt"}
    ours, theirs = call(fast, arguments, 28), call(standard, arguments, 28, guidance_scale=3.5)
    assert ours.report.rounds <= theirs.report.rounds + 1 < 28
    source.update_components(**fast.components)
    assert psnr(ours.images, call(source, arguments, 28, output="images")).min() > 45


@slow
@pytest.mark.parametrize(
    ("blocks", "standard"),
    [
        (SD3, "StableDiffusion3Pipeline"),
        ("StableDiffusionXLAutoBlocks", "StableDiffusionXLPipeline"),
        ("WanBlocks", "WanPipeline"),
        ("LTX2AutoBlocks", "LTX2Pipeline"),  # Four calls a step, in batches that compare equal.
    ],
)
def test_about_the_rounds_of_the_standard_pipeline(blocks, standard):
    (modular, arguments), (plain, theirs) = zoo.build(blocks), zoo.build(standard)
    parts = {name: part for name, part in plain.components.items() if part is not None}
    guider = modular.guider.new(guidance_scale=theirs["guidance_scale"])
    modular.update_components(**parts, guider=guider)
    expected = run(parallelize(plain, window=WINDOW), theirs).report
    assert run(parallelize(modular, window=WINDOW), arguments).report.rounds <= expected.rounds + 1


@pytest.mark.parametrize(
    "output",
    [pytest.param(None, marks=slow), pytest.param("images", marks=slow), ["height", "images"]],
)
def test_compare(shared, output):
    stock, arguments = shared
    fast = parallelize(stock, window=WINDOW, tolerance=0.5)
    result = call(fast, arguments, output=output, compare=True)
    images = result if output == "images" else result.get("images")
    expected = psnr(images, call(stock, arguments, output="images")).min().item()
    assert fast.last_report.psnr == pytest.approx(expected, abs=0.01)


@slow
def test_compare_needs_something_to_measure(shared):
    with pytest.raises(ValueError, match="no images"):
        call(parallelize(shared[0], window=WINDOW), shared[1], 2, output="height", compare=True)


def play_a_rank(environment, folder):
    os.environ.update(environment)
    stock, arguments = sd3(own_blocks.inside_the_loop(sd3_blocks(), own_blocks.Churn()))
    fast, results = parallelize(stock, window=WINDOW, timeout=120), {}
    for output in (None, "images"):
        torch.manual_seed(0)
        with batch_sizes(stock.transformer) as sizes:
            result = call(fast, arguments, 12, output=output, tolerance=0)
        results[output] = result if output else result.images, fast.last_report, sizes
    state = PipelineState()
    state.set("prompt", f"prompt {environment['RANK']}")
    with pytest.raises(ValueError, match="state"):  # The ranks ask for different images.
        fast(state, num_inference_steps=2)
    torch.save(results, folder / f"{environment['RANK']}.pt")


@slow
def test_two_ranks(tmp_path):
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["picard_diffusion.pipelines.parallel", "peft"])
    ranks = [context.Process(target=play_a_rank, args=(e, tmp_path)) for e in rank_environments(2)]
    try:
        for rank in ranks:
            rank.start()
        for rank in ranks:
            rank.join(timeout=240)
    finally:
        for rank in ranks:
            rank.kill()
            rank.join()
    stock, arguments = sd3(own_blocks.inside_the_loop(sd3_blocks(), own_blocks.Churn()))
    torch.manual_seed(0)
    expected = call(stock, arguments, 12, output="images")
    for rank in range(2):
        for images, report, sizes in torch.load(
            tmp_path / f"{rank}.pt", weights_only=False
        ).values():
            assert_same(images, expected)
            assert report.ranks == 2
            assert max(sizes) > 1
