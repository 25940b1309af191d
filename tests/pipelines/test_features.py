"""What people do with a pipeline works in parallel as it does in stock."""

import contextlib
import functools
from concurrent.futures import ThreadPoolExecutor

import accelerate
import pytest
import tiny
import torch
import zoo
from helpers import PROMPTS, assert_same, batch_sizes, seeded, slow
from zoo.runs import NEAR, networks_of, run

from picard_diffusion import parallelize
from picard_diffusion.observer import Observer

WAN, WAN_22, QWEN = "WanPipeline", "WanPipeline:two-transformers", "QwenImagePipeline"
FLUX, CONTROLLED, DEIS = "FluxImg2ImgPipeline", "FluxControlNetPipeline", "DEISMultistepScheduler"
STEPS = 12
STRICT = {"window": 4, "tolerance": 1e-3}  # So that a small slip shows, and some guesses pass.


def assert_saves(report, share=1 / 3):
    """At least this share of the steps needs no round of its own."""
    assert report.steps - report.rounds >= share * report.steps


def assert_parity(pipe, arguments, within=NEAR, settings=STRICT):
    stock = run(pipe, arguments, STEPS)
    parallel = run(parallelize(pipe, **settings), arguments, STEPS)
    assert parallel.faults(stock, within) == parallel.warnings == []
    assert_saves(parallel.report)
    return stock


@pytest.mark.parametrize("name", [WAN_22, "KDPM2DiscreteScheduler", slow(QWEN), slow(FLUX)])
def test_a_callback_sees_the_real_steps(name):
    pipe, arguments = zoo.build(name)

    def seen_by_callback(pipe):
        seen = []

        def callback(given, step, timestep, tensors):
            assert given is pipe
            seen.append(((step, float(timestep)), tensors["latents"].clone()))
            return tensors

        run(pipe, arguments, STEPS, callback_on_step_end=callback)
        return zip(*seen, strict=True)

    steps, latents = seen_by_callback(parallelize(pipe, window=4))
    stock_steps, stock_latents = seen_by_callback(pipe)
    assert steps == stock_steps
    assert_same(torch.stack(latents), torch.stack(stock_latents), NEAR)


def test_an_old_style_callback_sees_the_real_steps():
    pipe, arguments = zoo.build("PixArtSigmaPipeline")
    seen = []
    run(parallelize(pipe, window=4), arguments, STEPS, callback=lambda step, *_: seen.append(step))
    assert seen == [*range(STEPS)]


@pytest.mark.parametrize("name", [FLUX, slow(WAN)])
def test_one_progress_bar_counts_the_real_steps(name, capsys):
    pipe, arguments = zoo.build(name)
    pipe.set_progress_bar_config(bar_format="<{n}>", mininterval=0, miniters=1)
    drawn = []
    for one in (pipe, parallelize(pipe, window=4)):
        run(one, arguments, STEPS)
        drawn.append([line for line in capsys.readouterr().err.split() if line.startswith("<")])
    assert drawn[0] == drawn[1]
    assert drawn[1][-1] == f"<{STEPS}>"


def test_a_replaced_progress_bar_counts_the_real_steps():
    pipe, arguments = zoo.build(FLUX)
    updates = []

    class Bar(contextlib.AbstractContextManager):
        def __exit__(self, *_):
            updates.append("done")

        def update(self):
            updates.append("step")

    pipe.progress_bar = lambda total: Bar()
    assert_saves(run(parallelize(pipe, window=4), arguments, STEPS).report, 1 / 2)
    assert updates == ["step"] * STEPS + ["done"]


def mirror_latents(pipe, tensors):
    tensors["latents"] = tensors["latents"].flip(-1)


def negate_latents_in_place(pipe, tensors):
    tensors["latents"].neg_()


def swap_prompt(pipe, tensors):
    length = tensors["prompt_embeds"].shape[1]
    tensors["prompt_embeds"] = pipe.encode_prompt("a green bag", max_sequence_length=length)[0]


def enable_lora(pipe, tensors):
    pipe.transformer.enable_adapters()


def interrupt(pipe, tensors):
    pipe._interrupt = True


@pytest.mark.parametrize(
    "change", [mirror_latents, negate_latents_in_place, swap_prompt, enable_lora, interrupt]
)
@pytest.mark.parametrize("name", [FLUX, slow("QwenImageImg2ImgPipeline")])
def test_a_change_midway_gives_the_stock_result(name, change):
    pipe, arguments = zoo.build(name)
    tiny.add_lora(pipe.transformer)

    def changed(one, at=5):
        def callback(given, step, timestep, tensors):
            if step == at:
                change(given, tensors)
            return tensors

        pipe.transformer.disable_adapters()
        names = {"callback_on_step_end_tensor_inputs": ["latents", "prompt_embeds"]}
        return run(one, arguments | names, STEPS, callback_on_step_end=callback)

    stock, parallel = changed(pipe), changed(parallelize(pipe, **STRICT))
    assert parallel.faults(stock, changed(pipe, None).distance(stock) / 10) == []
    assert parallel.warnings == []
    assert_saves(parallel.report)


@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
def test_a_call_that_is_broken_off_leaves_no_trace(error):
    pipe, arguments = zoo.build(FLUX)
    fast = parallelize(pipe, window=4)
    expected, before = run(fast, arguments, STEPS), fast.components

    def callback(pipe, step, timestep, tensors):
        if step == 5:
            raise error
        return tensors

    with pytest.raises(error):
        run(fast, arguments, STEPS, callback_on_step_end=callback)
    assert all(part is before[name] for name, part in fast.components.items())
    assert run(fast, arguments, STEPS).faults(expected, 0) == []


@pytest.mark.parametrize("window", [4, "auto", 1])
@pytest.mark.parametrize("passes", [0, 3])
def test_a_checkpoint_that_raises_once_ends_the_call(window, passes):
    pipe, arguments = zoo.build(FLUX)
    verdicts = iter([*[None] * passes, TimeoutError("the client left")])

    def checkpoint():
        if error := next(verdicts, None):
            raise error

    with pytest.raises(TimeoutError, match="the client left"):
        run(parallelize(pipe, window=window), arguments, _observer=Observer(checkpoint))


@pytest.mark.parametrize(
    ("name", "key"),
    [(WAN, "attention_kwargs"), (DEIS, "cross_attention_kwargs"), slow(QWEN, "attention_kwargs")],
)
def test_lora_at_a_scale(name, key):
    pipe, arguments = zoo.build(name)
    torch.manual_seed(0)
    tiny.add_lora(networks_of(pipe)[0])
    scaled = assert_parity(pipe, arguments | {key: {"scale": 3.0}})
    assert run(pipe, arguments, STEPS).distance(scaled) > NEAR


@pytest.mark.parametrize("name", [WAN_22, slow(CONTROLLED), slow("KandinskyV22CombinedPipeline")])
def test_model_offload_moves_each_model_as_often_as_in_stock(name, monkeypatch):
    pipe, arguments = zoo.build(name)
    pipe.enable_model_cpu_offload(device="cpu")
    loaded, load = [], accelerate.hooks.CpuOffload.pre_forward

    def noting(hook, module, /, *args, **kwargs):
        if not loaded or loaded[-1] is not module:
            loaded.append(module)
        return load(hook, module, *args, **kwargs)

    monkeypatch.setattr(accelerate.hooks.CpuOffload, "pre_forward", noting)
    stock, stock_loads = run(pipe, arguments, STEPS), loaded.copy()
    fast = parallelize(pipe, **STRICT)
    for _ in range(2):
        loaded.clear()
        parallel = run(fast, arguments, STEPS)
        assert parallel.faults(stock, NEAR) == parallel.warnings == []
        assert_saves(parallel.report, 1 / 4)  # A round ends where the next model takes over.
        assert loaded == stock_loads or name == CONTROLLED  # Its two networks alternate.
        assert len(loaded) <= len(stock_loads)


@pytest.mark.parametrize("offload", ["layer", slow("group")])
def test_offload_within_a_network(offload):
    pipe, arguments = zoo.build(FLUX)
    if offload == "layer":
        accelerate.cpu_offload(pipe.transformer, torch.device("cpu"))
    else:
        pipe.transformer.enable_group_offload(torch.device("cpu"), num_blocks_per_group=1)
    assert_parity(pipe, arguments)


@pytest.mark.slow
def test_ip_adapter():
    pipe, arguments = tiny.build("StableDiffusion")
    pipe.scheduler = zoo.build(DEIS)[0].scheduler
    arguments["ip_adapter_image_embeds"] = tiny.add_ip_adapter(pipe)
    with_image = assert_parity(pipe, arguments)
    pipe.set_ip_adapter_scale(0.0)
    assert run(pipe, arguments, STEPS).distance(with_image) > NEAR


@pytest.mark.slow
def test_a_compiled_network():
    pipe, arguments = zoo.build(WAN)
    pipe.transformer = torch.compile(pipe.transformer, backend="eager")
    assert_parity(pipe, arguments)


def test_replays_do_not_search_the_modules_again(monkeypatch):
    pipe, arguments = zoo.build(FLUX)
    walks, walk = [], pipe.vae.named_modules
    monkeypatch.setattr(pipe.vae, "named_modules", lambda *a, **k: walks.append(1) or walk(*a, **k))
    counts = []
    for steps in (6, 18):
        walks.clear()
        run(parallelize(pipe, window=2), arguments, steps)
        counts.append(len(walks))
    assert counts[0] == counts[1] > 0


def test_threads_get_what_they_would_get_alone():
    pipe, arguments = zoo.build(FLUX)
    fast = parallelize(pipe, window=4)

    def draw(seed):
        own = {"prompt": PROMPTS[seed], "generator": seeded(seed), "num_inference_steps": 8 + seed}
        return fast(**arguments | own).images

    with ThreadPoolExecutor(4) as pool:
        together = [*pool.map(draw, range(4))]
    assert all(map(torch.equal, together, map(draw, range(4))))


@pytest.mark.parametrize("name", ["SASolverScheduler", slow("KDPM2AncestralDiscreteScheduler")])
@pytest.mark.parametrize("seeds", [None, [3, 4]], ids=["global stream", "a generator each"])
def test_noise_from_any_stream(name, seeds):
    pipe, arguments = zoo.build(name)
    arguments["prompt"], arguments["negative_prompt"] = PROMPTS[:2], PROMPTS[2:4]
    stock, parallel = (
        run(one, arguments, generator=seeds and [*map(seeded, seeds)])
        for one in (pipe, parallelize(pipe, window=4))
    )
    assert parallel.faults(stock, NEAR) == parallel.warnings == []
    assert_saves(parallel.report, 1 / 2)


@pytest.mark.parametrize(
    ("mode", "within"),
    [(torch.inference_mode, NEAR), slow(functools.partial(torch.autocast, "cpu"), 0.05)],
    ids=["inference", "autocast"],
)
def test_under_the_usual_modes(mode, within):
    pipe, arguments = zoo.build(QWEN)
    with mode():
        assert_parity(pipe, arguments, within, {"window": 4})


@pytest.mark.slow
@pytest.mark.parametrize("name", [WAN, QWEN, CONTROLLED])
def test_bfloat16_is_as_near_as_two_roundings_are(name):
    """Ours and the stock run may round away from the float32 result in opposite directions."""
    pipe, arguments = zoo.build(name)
    exact = run(pipe, arguments, STEPS)
    rounding = run(pipe.to(torch.bfloat16), arguments, STEPS).distance(exact)
    assert_parity(pipe, arguments, 2 * rounding, {"window": 4})


def test_the_automatic_window_and_the_comparison():
    pipe, arguments = zoo.build(FLUX)
    parallel = run(parallelize(pipe), arguments, STEPS, compare=True)
    assert_same(parallel.values[0], run(pipe, arguments, STEPS).values[0], NEAR)
    assert parallel.report.psnr > 45


@pytest.mark.parametrize("name", [CONTROLLED, "SanaControlNetPipeline"])
def test_a_controlnet_runs_with_its_denoiser_in_one_batch(name):
    pipe, arguments = zoo.build(name)
    with batch_sizes(pipe.transformer) as sizes:
        report = run(parallelize(pipe, window=4), arguments, STEPS).report
    assert report.steps == STEPS
    assert max(sizes) == 4 * sizes[0]


@pytest.mark.slow
def test_a_loop_may_work_on_the_controlnets_outputs():
    pipe, arguments = zoo.build("StableDiffusionControlNetPipeline")
    pipe.scheduler = zoo.build(DEIS)[0].scheduler
    assert_parity(pipe, arguments | {"guess_mode": True})


@pytest.mark.parametrize("name", [FLUX, WAN, slow(QWEN), slow(CONTROLLED), slow("TCDScheduler")])
def test_on_a_simulated_gpu(gpu, name):
    pipe, arguments = zoo.build(name)
    assert_parity(pipe.to("cuda"), arguments)
