"""Each family of models, saved as a folder, against its own pipeline."""

import json
import sys
from pathlib import Path

import av
import numpy as np
import pytest
import zoo
from front_ends import frames_encoded_by, read_settings
from helpers import seeded, slow
from PIL import Image
from terminal import pixels, refusal, run
from zoo.inputs import WIDTH, half_mask, photo

from picard_diffusion.cli import outputs
from picard_diffusion.settings.model import Settings
from picard_diffusion.settings.stored import PRESETS

IMAGE, MASK = photo(32), half_mask(32)
CLIP = {"num_frames": 9, "output_type": "pil"}
FLAGS = "'a red sneaker' --model model --steps 6 --seed 1 --size 32 --device cpu"

# The command leaves these sizes at the pipelines' defaults, so the networks must fit them.
FITTED = {
    "CogVideoXPipeline": lambda r: r.changing("transformer", max_text_seq_length=226),
    "Flux2Pipeline": lambda r: r.changing("transformer", joint_attention_dim=3 * WIDTH).changing(
        "text_encoder",
        text_config=r.parts["text_encoder"].config["text_config"] | {"num_hidden_layers": 30},
    ),
    "SanaPipeline": lambda r: r.changing("transformer", sample_size=8),
}


def saved(name):
    recipe = FITTED.get(name, lambda same: same)(zoo.RECIPES[name])
    pipe, _ = recipe.build(name.partition(":")[0])
    pipe.save_pretrained("model")
    IMAGE.save("in.png")
    MASK.save("mask.png")
    return pipe


def expected(pipe, **arguments):
    size = {} if "image_guidance_scale" in arguments else {"width": 32, "height": 32}
    arguments |= size | {"num_inference_steps": 6, "generator": seeded(1)}
    return pipe(prompt="a red sneaker", **arguments)[0][0]


@pytest.fixture
def frames(monkeypatch):
    return frames_encoded_by(outputs, monkeypatch)


@pytest.mark.parametrize(
    ("name", "flags", "arguments"),
    [
        ("QwenImagePipeline", "--guidance 3", {"true_cfg_scale": 3, "negative_prompt": " "}),
        slow(
            "FluxPipeline",
            "--guidance 2 --true-cfg-scale 3 --negative-prompt blue",
            {"guidance_scale": 2, "true_cfg_scale": 3, "negative_prompt": "blue"},
        ),
        (
            "StableDiffusionInstructPix2PixPipeline",
            "--image in.png --image-guidance 2",
            {"image": IMAGE, "image_guidance_scale": 2},
        ),
        slow(
            "FluxFillPipeline",
            "--image in.png --mask mask.png --raw-output",
            {"image": IMAGE, "mask_image": MASK},
        ),
        slow("Flux2Pipeline", "--image big.png", {"image": photo(64)}),
        slow("ZImagePipeline", "--guidance 3", {"guidance_scale": 3}),
        slow("SanaPipeline", "", {"use_resolution_binning": False}),
        slow("PixArtSigmaPipeline", "", {"use_resolution_binning": False}),
    ],
)
def test_images(name, flags, arguments):
    pipe = saved(name)
    photo(64).save("big.png")
    run(f"{FLAGS} {flags} --window 3 --tolerance 0 -o out.png")
    assert np.abs(pixels("out.png") - pixels(expected(pipe, **arguments))).max() <= 1


@pytest.mark.parametrize(
    ("name", "fps"),
    [
        ("WanPipeline", 16),
        slow("WanPipeline:two-transformers", 16),
        slow("WanPipeline:per-token-timesteps", 24),
        slow("LTXPipeline", 25),
        slow("HunyuanVideoPipeline", 24),
        slow("CogVideoXPipeline", 8),
    ],
)
def test_video(name, fps, frames):
    pipe = saved(name)
    path = json.loads(run(f"{FLAGS} --frames 9 --window 3 --tolerance 0 --json").stdout)["path"]
    assert np.abs(pixels(frames[0]) - pixels(expected(pipe, **CLIP))).max() <= 1
    with av.open(path) as container:
        [stream] = container.streams
        assert (stream.codec.name, stream.frames, stream.average_rate) == ("h264", 9, fps)


def test_a_video_from_an_image_makes_itself_again(frames):
    from diffusers import LTXImageToVideoPipeline

    pipe = LTXImageToVideoPipeline(**saved("LTXPipeline").components)
    line = run(f"{FLAGS} --frames 9 --image in.png --window 3 --compare -o out.mp4").stdout
    run("--config out.mp4 -o again.mp4")
    parallel, sequential, again = map(pixels, frames)
    assert np.abs(sequential - pixels(expected(pipe, image=IMAGE, **CLIP))).max() <= 1
    assert np.array_equal(parallel, again)
    assert "PSNR" in line


def test_an_mp4_carries_its_fidelity():
    settings = Settings(fidelity="close", fps=8)
    clip = [Image.new("RGB", (32, 32))]
    Path("out.mp4").write_bytes(outputs.encode(clip, settings, Path("out.mp4")))
    assert read_settings(Path("out.mp4")) == settings


def test_an_mp4_keeps_its_colours_and_their_order():
    colours = [(200, 30, 30), (30, 200, 30), (30, 30, 200)]
    clip = [Image.new("RGB", (48, 32), colour) for colour in colours]
    Path("out.mp4").write_bytes(outputs.encode_mp4(clip, 8, {}))
    with av.open("out.mp4") as container:
        shown = [frame.to_image() for frame in container.decode(video=0)]
    assert np.abs(pixels(shown) - pixels(clip)).max() <= 4


def test_a_video_model_names_what_is_wrong(monkeypatch):
    saved("WanPipeline")
    assert "--frames 5 or 9" in refusal(f"{FLAGS} --frames 6")
    assert "makes video" in refusal(f"{FLAGS} -o out.png")
    assert "takes no image" in refusal(f"{FLAGS} --image in.png")
    assert "divide by 16" in refusal(f"{FLAGS} --size 40")
    monkeypatch.setitem(sys.modules, "av", None)
    assert "picard-diffusion[video]" in refusal(FLAGS)


@pytest.mark.parametrize(
    ("name", "flags", "words"),
    [
        ("FluxControlNetPipeline", "", "`control_image`"),
        ("WanVideoToVideoPipeline", "", "`video`"),
        ("StableCascadeDecoderPipeline", "", "`image_embeddings`"),
        ("StableAudioPipeline", "", "neither images nor video"),
        ("StableDiffusionControlNetPipeline", "", "needs an image"),
        ("QwenImageEditPipeline", "", "needs an image"),
        ("WanImageToVideoPipeline", "--image in.png", "pip install ftfy"),
        ("NextYearPipeline", "", "Upgrade diffusers"),
    ],
)
def test_what_cannot_run_is_refused_before_any_weights_are_read(name, flags, words, monkeypatch):
    monkeypatch.delattr("diffusers.pipelines.wan.pipeline_wan_i2v.ftfy", raising=False)
    IMAGE.save("in.png")
    Path("model").mkdir()
    Path("model/model_index.json").write_text(json.dumps({"_class_name": name}))
    assert words in refusal(f"{FLAGS} {flags}")


@pytest.mark.parametrize(
    ("preset", "name", "flags"),
    [("wan", "WanPipeline", "--frames 5"), slow("qwen-image", "QwenImagePipeline", "")],
)
def test_a_preset_runs_on_a_model_of_its_family(preset, name, flags):
    saved(name)
    path = json.loads(run(f"{FLAGS} --config {preset} {flags} --window 3 --json").stdout)["path"]
    assert read_settings(Path(path)).guidance == read_settings(PRESETS[preset]).guidance


@pytest.mark.slow
def test_tune_times_a_video_model():
    saved("WanPipeline")
    table = run("--model model --steps 6 --size 32 --frames 5 --device cpu", "tune").stdout
    assert "For 6 steps, auto chooses" in table
