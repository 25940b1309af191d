"""Models that have only a modular_model_index.json."""

import json
from pathlib import Path

import diffusers
import numpy as np
import pytest
import tiny
import torch
import zoo
from front_ends import read_settings
from helpers import seeded
from terminal import EXACT, pixels, refusal, run
from zoo.inputs import half_mask, photo

from picard_diffusion import parallelize
from picard_diffusion.loading.hardware import offload
from picard_diffusion.loading.models import load_pipeline
from picard_diffusion.service.served_model import InputImage, ServedModel, class_to_serve
from picard_diffusion.settings.model import Settings

INDEX = Path("model/modular_model_index.json")


def saved(family="StableDiffusionXL", stock=None):
    parts = (stock or tiny.build(family)[0]).components
    pipe = getattr(diffusers, f"{family}ModularPipeline")()
    pipe.update_components(**{k: v for k, v in parts.items() if v and k in pipe.components})
    pipe.save_pretrained(str(INDEX.parent.resolve()))
    return pipe


def distance(image, pipe, /, guidance=7.5, steps=4, **arguments):
    pipe.update_components(guider=diffusers.ClassifierFreeGuidance(guidance_scale=guidance))
    arguments |= {"prompt": "a bag", "num_inference_steps": steps, "generator": seeded(1)}
    return np.abs(pixels(image) - pixels(pipe(**arguments, output="images")[0])).max()


def test_generate_gives_the_stock_image_and_stores_its_settings():
    pipe = saved()
    result = run(f"'a bag' --model model -o out.png {EXACT} --guidance 2")
    assert result.stderr == ""
    assert distance("out.png", pipe, 2) <= 1 < distance("out.png", pipe)
    stored = read_settings(Path("out.png")).coherent()
    assert (stored.guidance, stored.steps) == (2, 4)


@pytest.mark.slow
def test_edits_comparing_and_tuning():
    pipe = saved()
    photo(16).save("in.png")
    run(f"'a bag' --model model -o edit.png {EXACT} --image in.png --strength 0.5 --size 16")
    assert distance("edit.png", pipe, image=photo(16), strength=0.5) <= 1
    flags = "--model model --steps 20 --window 4 --device cpu"
    outcome = json.loads(run(f"'a bag' {flags} --seed 1 --compare --json").stdout)
    assert outcome["rounds"] < 16
    assert distance(outcome["sequential_path"], pipe, steps=20) <= 1
    assert "speed-up" in run(flags, "tune").stdout
    Path("prompts.txt").write_text("a bag")
    assert "keeps all 1" in run(f"{flags} --psnr 30 --prompts prompts.txt", "tune").stdout


@pytest.mark.slow
def test_the_service_keeps_one_requests_guidance_from_the_next():
    pipe, settings = saved(), Settings(model="model", steps=4, device="cpu")
    fast = parallelize(load_pipeline(settings, False, class_to_serve), window=1)
    served, fields = ServedModel(fast, settings), {"prompt": "a bag", "seed": 1}
    served.warm_up(lambda: None)
    for changes in ({"guidance": 2}, {}):
        image = served.generate(fields | changes, None, lambda: None).image
        assert distance(image, pipe, **changes) <= 1
    source = InputImage(photo(16), half_mask(16))
    edit = served.generate(fields | {"strength": 1.0}, source, lambda: None).image
    assert edit.size == source.image.size


@pytest.mark.slow
def test_a_video_model():
    saved("Wan", zoo.build("WanPipeline")[0])
    run(f"'a bag' --model model -o out.mp4 {EXACT} --size 32 --frames 5")
    assert read_settings(Path("out.mp4")).fps == 16
    assert "makes video" in refusal("'a bag' --model model -o out.png")


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["group", "sequential"])
def test_offloading_and_workers(kind):
    stock, settings = saved(), Settings(model="model", device="cpu")
    worker = load_pipeline(settings, False, denoisers_only=True)
    assert [k for k, v in worker.components.items() if isinstance(v, torch.nn.Module)] == ["unet"]
    offload(pipe := load_pipeline(settings, False), kind, torch.device("cpu"))
    state = parallelize(pipe, window=1)(prompt="a bag", num_inference_steps=4, generator=seeded(1))
    assert distance(state.get("images")[0], stock) <= 1


@pytest.mark.parametrize(
    "change",
    [
        {"_blocks_class_name": "MyBlocks"},
        {"_class_name": "MyModularPipeline"},
        {"unet": ["diffusers", "UNet2DConditionModel", {"type_hint": ["mine", "UNet"]}]},
    ],
)
def test_code_in_the_repository_never_runs(change):
    INDEX.parent.mkdir()
    INDEX.write_text(json.dumps({"_class_name": "StableDiffusionXLModularPipeline"} | change))
    Path("model/mine.py").write_text("open('ran', 'w')")
    blocks = {"auto_map": {"ModularPipelineBlocks": "mine.MyBlocks"}}
    Path("model/modular_config.json").write_text(json.dumps(blocks))
    assert "custom code" in refusal("'a bag' --model model")
    assert not Path("ran").exists()


@pytest.mark.slow
def test_a_component_that_does_not_load_is_an_error():
    saved().unet.save_pretrained("model/unet", safe_serialization=False)
    Path("model/unet/diffusion_pytorch_model.safetensors").unlink()
    assert "--allow-pickle" in refusal("'a bag' --model model")
    run(f"'a bag' --model model --allow-pickle {EXACT}")


@pytest.mark.slow
def test_an_index_on_the_hub_whose_components_are_elsewhere(monkeypatch):
    pipe, repository = saved(), Path("hub/models--some--model")
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(Path("hub").resolve()))
    (snapshot := repository / "snapshots" / ("0" * 40)).mkdir(parents=True)
    (repository / "refs").mkdir()
    (repository / "refs/main").write_text(snapshot.name)
    INDEX.rename(snapshot / INDEX.name)
    run(f"'a bag' --model some/model -o out.png {EXACT}")
    assert distance("out.png", pipe) <= 1
