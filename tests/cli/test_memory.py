"""Fitting large models: the decoder's second try, offloading, and what workers load."""

import json
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tiny
import torch
import zoo
from diffusers import AutoencoderKL, StableDiffusionPipeline
from front_ends import read_settings
from helpers import assert_same, draw, rank_environments, seeded, slow
from peft import LoraConfig, get_peft_model_state_dict
from single_file import save_single_file
from terminal import EXACT, QUICK, assert_stock_image, pixels, refusal, run
from zoo.inputs import photo

from picard_diffusion import DEMO_MODEL, parallelize
from picard_diffusion.loading import models
from picard_diffusion.loading.hardware import offload
from picard_diffusion.loading.models import load_pipeline
from picard_diffusion.networks.descriptions import network_fingerprint
from picard_diffusion.objects.summaries import differences
from picard_diffusion.pipelines.networks import PipelineNetworks
from picard_diffusion.settings.model import HARDWARE, Settings
from picard_diffusion.workers.threads.copies import copies_of


def decoder_fits(pipe, side):
    def check(_, arguments):
        if arguments[0].shape[-1] > side:
            raise torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2 GiB.")

    return pipe.vae.decoder.register_forward_pre_hook(check)


@pytest.mark.parametrize("size", [32, slow(64)])
def test_a_decoder_out_of_memory_runs_again_in_tiles(stock, size):
    """At 32 pixels, the model's own size, the usual tile is the whole image."""
    arguments = {"steps": 4, "width": size, "height": size, "output_type": "np"}
    tile, before = stock.vae.tile_latent_min_size * size // 64, dict(vars(stock.vae))
    hook = decoder_fits(stock, tile)
    with pytest.warns(RuntimeWarning, match="ran out of memory.*tiles"):
        output = draw(parallelize(stock, window=2, tolerance=0), **arguments)
    assert vars(stock.vae) == before
    hook.remove()
    stock.vae.enable_tiling()
    stock.vae.tile_sample_min_size, stock.vae.tile_latent_min_size = size // 2, tile
    assert np.abs(output.images - draw(stock, **arguments).images).max() < 1e-3


def test_a_decoder_that_never_fits_names_what_helps(stock):
    decoder_fits(stock, 0)
    with pytest.raises(torch.OutOfMemoryError, match=r"--offload model.*2 GiB"):
        draw(parallelize(stock, window=1), steps=2, output_type="np")
    assert not stock.vae.use_tiling


@pytest.mark.slow
def test_another_error_of_the_decoder_is_not_retried(stock):
    calls = []

    def broken(*args, **kwargs):
        calls.append(args)
        raise RuntimeError("broken")

    stock.vae.decode = broken
    with pytest.raises(RuntimeError, match="broken"):
        draw(parallelize(stock, window=1), steps=2, output_type="np")
    assert len(calls) == 1
    assert stock.vae.decode is broken


@pytest.mark.slow
def test_the_command_names_the_flags_that_save_memory(monkeypatch):
    def full(*args, **kwargs):
        raise torch.OutOfMemoryError("CUDA out of memory. See the documentation.")

    monkeypatch.setattr(AutoencoderKL, "encode", full)
    photo(32).save("in.png")
    line = refusal(f"'a bag' {EXACT} --image in.png")
    assert "CUDA out of memory. To use less memory, pass --offload" in line


@pytest.mark.slow
@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("kind", ["model", "group"])
def test_an_offloaded_model_gives_the_same_image(stock, kind):
    """diffusers' own sequential offloading does not run with a CPU as its device."""
    expected = draw(stock, steps=8, output_type="np").images
    offload(stock, kind, torch.device("cpu"))
    assert any({"_hf_hook", "_diffusers_hook"} & vars(part).keys() for part in stock.unet.modules())
    fast = parallelize(stock, window=4)
    for _ in range(2):
        output = draw(fast, steps=8, output_type="np")
        assert np.abs(output.images - expected).mean() < 0.01
        assert output.report.window == 4


@pytest.mark.slow
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_sequential_offloading_gives_the_same_image(gpu):
    pipe, arguments = tiny.build("StableDiffusion")
    expected = pipe(**arguments, generator=seeded()).images
    offload(pipe, "sequential", torch.device(gpu))
    fast = parallelize(pipe, window=4)
    for _ in range(2):
        output = fast(**arguments, generator=seeded())
        assert_same(output.images.cpu(), expected, 0.02)
        assert output.report.rounds <= 5
    assert pipe.unet.conv_in.weight.is_meta


@pytest.mark.slow
def test_the_hardware_settings_arrive_and_stay_out_of_the_picture(monkeypatch, stock):
    given, compiled = {}, []

    def spy(pipe, **options):
        given.update(options)
        return parallelize(pipe)

    monkeypatch.setattr(models, "parallelize", spy)
    monkeypatch.setattr(torch.nn.Module, "compile", lambda part: compiled.append(type(part)))
    keys = "devices: [CPU]\ncontext-parallel: 1\noffload: Group\ncompile: yes\ntimeout: 900"
    Path("mine.yaml").write_text(keys)
    assert "Ignoring --offload" in run(f"'a bag' --config mine.yaml -o out.png {EXACT}").stderr
    assert given == {"context_parallel": 1, "timeout": 900}
    assert {kind.__name__ for kind in compiled} == {"BasicTransformerBlock"}
    assert not read_settings(Path("out.png")).model_fields_set & HARDWARE
    assert_stock_image("out.png", stock)


@pytest.mark.slow
def test_edits_use_the_same_copies_as_the_served_pipeline(stock):
    fast = parallelize(stock, devices=["cpu"] * 2)
    assert copies_of(models.for_task(fast, image=True, mask=False)) is copies_of(fast)


def assert_worker_has_the_denoisers_only(**settings):
    settings = Settings(device="cpu", **settings)
    main, worker = (load_pipeline(settings, False, denoisers_only=flag) for flag in (False, True))
    ours, theirs = PipelineNetworks(main), PipelineNetworks(worker)
    loaded = {k for k, part in vars(worker).items() if isinstance(part, torch.nn.Module)}
    assert loaded == ours.by_name.keys()
    assert not differences(network_fingerprint(ours.models), network_fingerprint(theirs.models))


def save_lora_for_both(stock):
    tiny.add_lora(stock.unet)
    stock.text_encoder.add_adapter(LoraConfig(target_modules=["q_proj"], init_lora_weights=False))
    stock.save_lora_weights(
        "lora", *map(get_peft_model_state_dict, (stock.unet, stock.text_encoder))
    )
    return "lora/pytorch_lora_weights.safetensors"


def test_a_worker_never_reads_the_encoder_or_the_decoder(stock):
    stock.save_pretrained("model")
    for file in (*Path("model/vae").iterdir(), *Path("model/text_encoder").iterdir()):
        file.write_text("unreadable")
    assert load_pipeline(Settings(model="model"), False, denoisers_only=True).vae is None


@pytest.mark.slow
def test_a_worker_takes_its_part_of_a_lora_or_a_single_file(stock):
    save_single_file(stock, "model.safetensors")
    assert_worker_has_the_denoisers_only(model="model.safetensors", base_model=DEMO_MODEL)
    assert_worker_has_the_denoisers_only(lora=save_lora_for_both(stock), lora_scale=0.5)


@pytest.mark.slow
def test_a_constructor_that_needs_the_decoder_still_gives_a_light_worker(monkeypatch):
    register = StableDiffusionPipeline.register_modules

    def needy(self, **parts):
        register(self, **parts)
        self.channels = self.vae.config.latent_channels

    monkeypatch.setattr(StableDiffusionPipeline, "register_modules", needy)
    assert_worker_has_the_denoisers_only()


@pytest.mark.parametrize(
    "name", [slow(f"{name}Pipeline") for name in ("Wan", "Flux", "QwenImage", "StableDiffusionXL")]
)
def test_workers_of_other_families(name):
    zoo.build(name)[0].save_pretrained("model")
    assert_worker_has_the_denoisers_only(model="model")


@pytest.mark.slow
def test_light_workers_share_the_rounds(stock):
    flags = f"'a bag' {QUICK} --lora {save_lora_for_both(stock)} --json"
    run(f"{flags} -o one.png")
    command = [sys.executable, "-m", "picard_diffusion", "generate", *shlex.split(flags)]
    ranks = [
        subprocess.Popen([*command, "-o", "two.png"], env=environment, stdout=subprocess.PIPE)
        for environment in rank_environments(2)
    ]
    try:
        printed = [rank.communicate(timeout=300)[0] for rank in ranks]
    finally:
        for rank in ranks:
            rank.kill()
    assert [rank.returncode for rank in ranks] == [0, 0]
    assert json.loads(printed[0])["ranks"] == 2
    assert np.abs(pixels("one.png") - pixels("two.png")).max() <= 1


@pytest.mark.slow
def test_a_compiled_network_still_runs_in_rounds(monkeypatch):
    """The backend only records the graphs, since building them takes minutes on a CPU."""
    graphs, compile_ = [], torch.compile

    def backend(graph, inputs):
        graphs.append(graph)
        return graph.forward

    monkeypatch.setattr(torch, "compile", lambda call: compile_(call, backend=backend))
    flags = f"'a bag' {QUICK} --steps 12 --json"
    plain, compiled = (json.loads(run(f"{flags} {flag}").stdout) for flag in ("", "--compile"))
    assert graphs
    assert compiled["rounds"] == plain["rounds"] < 12
    assert np.abs(pixels(plain["path"]) - pixels(compiled["path"])).max() <= 1
