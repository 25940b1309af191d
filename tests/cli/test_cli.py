"""The command line, from arguments to files."""

import json
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tiny
import torch
from click.testing import CliRunner
from helpers import draw, seeded, use
from peft import get_peft_model_state_dict
from PIL import Image
from safetensors.torch import save_file
from single_file import save_single_file

from picard_diffusion import DEMO_MODEL
from picard_diffusion.cli import generate, main
from picard_diffusion.recipes.settings import SCHEDULERS

QUICK = "--steps 6 --seed 1 --window 4 --device cpu"
EXACT = "--steps 6 --seed 1 --window 1 --device cpu"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    (tmp_path / "work").mkdir()
    monkeypatch.chdir(tmp_path / "work")


def run(arguments, command="generate"):
    result = CliRunner().invoke(main, [command, *shlex.split(arguments)], catch_exceptions=False)
    assert result.exit_code == 0, result.stderr
    return result


def refusal(arguments, command="generate"):
    result = CliRunner().invoke(main, [command, *shlex.split(arguments)], catch_exceptions=False)
    assert (result.exit_code, result.stdout) == (1, "")
    [line] = result.stderr.splitlines()
    return line


def pixels(image):
    return np.asarray(Image.open(image) if isinstance(image, str) else image, int)


def assert_stock_image(path, pipe, prompt="a bag", **arguments):
    expected = draw(pipe, prompt, seed=1, steps=6, output_type="pil", **arguments).images[0]
    assert np.abs(pixels(path) - pixels(expected)).max() <= 1


def test_a_prompt_in_and_the_stock_image_out(stock):
    result = run(f"'a bag' -o out.png {EXACT} --negative-prompt red --guidance 4 --size 40x32")
    assert result.stdout.startswith("out.png: seed 1, 6 steps, 6 rounds, ")
    assert "6/6" in result.stderr
    assert_stock_image(
        "out.png", stock, negative_prompt="red", guidance_scale=4, width=40, height=32
    )


@pytest.mark.parametrize("scheduler", [name for name in SCHEDULERS if name != "flow-euler"])
def test_every_scheduler_name(scheduler):
    outcome = json.loads(run(f"'a bag' {QUICK} --scheduler {scheduler} --compare --json").stdout)
    assert np.abs(pixels(outcome["path"]) - pixels(outcome["sequential_path"])).mean() < 3
    assert outcome["psnr"] is None or outcome["psnr"] > 30


def test_ddim_does_not_clip_a_pndm_model(stock):
    from diffusers import PNDMScheduler

    ddim = stock.scheduler
    config = {
        k: v for k, v in ddim.config.items() if k in PNDMScheduler._get_init_keys(PNDMScheduler)
    }
    stock.scheduler = PNDMScheduler(**config)
    stock.save_pretrained("model")
    run(f"'a bag' -o out.png {EXACT} --model model --scheduler ddim")
    stock.scheduler = ddim
    assert_stock_image("out.png", stock)


@pytest.mark.parametrize(
    "flags",
    [
        "--steps 12 --scheduler euler-a",
        "--steps 6 --depth 6 --num-slices 2",
        "--steps 8 --image in.jpg --strength 0.6 --dtype bfloat16",
        "--steps 6 --image in.jpg --mask mask.png --count 2",
    ],
)
def test_a_png_makes_itself_again(flags, monkeypatch, tmp_path):
    Image.new("RGB", (301, 203), "red").save("in.jpg")
    Image.linear_gradient("L").save("mask.png")
    first = json.loads(run(f"'a caf\u00e9 bag' --json {flags}").stdout.splitlines()[-1])["path"]
    first = str(Path(first).resolve())
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PICARD_DIFFUSION_CACHE", "other-timings")
    run(f"--config {first} -o again.png")
    assert np.array_equal(pixels(first), pixels("again.png"))


def test_a_changed_input_image_is_noticed():
    Image.new("RGB", (32, 32), "red").save("in.png")
    run(f"'a bag' {QUICK} --image in.png -o out.png")
    Image.new("RGB", (32, 32), "blue").save("in.png")
    assert "in.png has changed" in run("--config out.png").stderr


def test_flags_override_the_settings_file():
    Path("settings.yaml").write_text("prompt: a bag\nsteps: 5\nseed: 7\nwindow: 2")
    outcome = json.loads(run("--config settings.yaml --steps 3 --json").stdout)
    assert [outcome[key] for key in ("prompt", "steps", "seed", "window")] == ["a bag", 3, 7, 2]


def test_prompts_stay_text():
    prompts = ["../../escape {0} $HOME", "\x1b[31m[bold]zebra"]
    Path("prompts.txt").write_text("\n".join(prompts))
    result = run(f"--prompts prompts.txt -n 2 -o out/ --json {QUICK}")
    outcomes = [json.loads(line) for line in result.stdout.splitlines()]
    assert [(o["prompt"], o["seed"]) for o in outcomes] == [(p, s) for p in prompts for s in (1, 2)]
    assert sorted(map(str, Path().rglob("*.png"))) == [
        f"out/image-000{k}.png" for k in (1, 2, 3, 4)
    ]
    assert "\x1b" not in result.stdout + result.stderr


def test_a_prompt_without_known_words_gets_a_hint():
    assert "sneaker" in run(f"'an astronaut' {QUICK}").stderr
    assert "sneaker" not in run(f"'Astronaut, RED.' {QUICK}").stderr


def test_nothing_is_replaced_unasked():
    Path("out.png").write_text("mine")
    assert "--overwrite" in refusal("'a bag' -o out.png")
    assert Path("out.png").read_text() == "mine"
    run(f"'a bag' -o out.png --overwrite {QUICK}")
    assert pixels("out.png").shape == (32, 32, 3)


def test_ctrl_c_keeps_the_finished_images(monkeypatch):
    arguments = generate.call_arguments

    def interrupted(pipe, settings, *images):
        if settings.seed == 3:
            raise KeyboardInterrupt
        return arguments(pipe, settings, *images)

    monkeypatch.setattr(generate, "call_arguments", interrupted)
    result = CliRunner().invoke(main, shlex.split(f"generate 'a bag' -n 5 -o out.png {QUICK}"))
    assert result.exit_code == 130
    assert sorted(path.name for path in Path().iterdir()) == ["out-0001.png", "out-0002.png"]


def test_help_and_bad_arguments_never_import_torch():
    Path("file").touch()
    program = """
import sys
from click.testing import CliRunner
from picard_diffusion.cli import main
for line in sys.argv[1:]:
    print(CliRunner().invoke(main, line.split()).exit_code, "torch" in sys.modules)
"""
    bad = ["--window 0", "--stepz 1", "-o file/out.png", "--image none.png", "--model ./none"]
    lines = ["--help", "generate --help", "tune --help", *(f"generate bag {flag}" for flag in bad)]
    printed = subprocess.check_output([sys.executable, "-c", program, *lines], text=True)
    assert printed.splitlines() == [f"{code} False" for code in (0, 0, 0, 1, 2, 1, 1, 1)]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--size 100x100", "divide by 8, as 96x96"),
        ("--size 8192x8192", "limit"),
        ("--steps 10001", "10000"),
        ("--tolerance nan", "finite"),
        ("--scheduler dim", "ddim"),
        ("--scheduler ddim --depth 3", "picard"),
        ("--scheduler flow-euler", "SD3 and Flux"),
        ("--mask mask.png", "needs --image"),
        ("-o out.jpg", ".png"),
        ("--prompts prompts.txt", "not both"),
        ("--config missing.yaml", "Cannot read"),
        ("--device cuda:99", "no device"),
        ("--model /no/such/folder", "no such file or folder"),
        ("--model nobody/nothing", "network"),
        ("--model .", "model_index.json"),
        ("--lora missing.safetensors", "no such file"),
    ],
)
def test_bad_input_gets_one_line(flags, message):
    assert message in refusal(f"'a bag' {flags}")


@pytest.mark.parametrize(
    "part",
    [
        "unet/diffusion_pytorch_model.safetensors",
        "text_encoder/model.safetensors",
        "vae/config.json",
        "model_index.json",
    ],
)
def test_a_damaged_model_gets_one_line(part):
    damaged = Path(shutil.copytree(DEMO_MODEL, "model"), part)
    damaged.write_bytes(damaged.read_bytes()[:100])
    assert "Cannot load the model" in refusal("'a bag' --model model")


def test_pickles_need_a_flag(stock):
    stock.save_pretrained("model", safe_serialization=False)
    torch.save({}, "model.ckpt")
    for source in ("--model model", "--model model.ckpt", "--lora model.ckpt"):
        assert "--allow-pickle" in refusal(f"'a bag' {source}")
    run(f"'a bag' --model model --allow-pickle -o out.png {EXACT}")
    assert_stock_image("out.png", stock)


@pytest.mark.parametrize("library", ["custom", "diffusers"])
def test_code_in_a_model_never_runs(library):
    index = Path(shutil.copytree(DEMO_MODEL, "model"), "model_index.json")
    Path(f"model/unet/{library}.py").write_text("open('ran', 'w')")
    index.write_text(json.dumps(json.loads(index.read_text()) | {"unet": [library, "UNet"]}))
    assert "custom code" in refusal("'a bag' --model model --allow-pickle")
    assert not Path("ran").exists()


def test_a_single_file_with_a_prediction_type(stock):
    save_single_file(stock, "model.safetensors")
    use(stock, "DDIM", prediction_type="epsilon").save_pretrained("configs")
    flags = "--model model.safetensors --base-model configs --prediction-type v_prediction"
    run(f"'a bag' -o out.png {EXACT} {flags}")
    assert_stock_image("out.png", use(stock, "DDIM", prediction_type="v_prediction"))

    assert "--base-model" in refusal("'a bag' --model model.safetensors")
    save_file({"weight": torch.ones(1)}, "other.safetensors")
    assert "no Stable Diffusion" in refusal("'a bag' --model other.safetensors")


def test_a_lora_file(stock):
    tiny.add_lora(stock.unet)
    stock.save_lora_weights("lora", get_peft_model_state_dict(stock.unet))
    run(f"'a bag' -o out.png {EXACT} --lora lora/pytorch_lora_weights.safetensors --lora-scale 0.5")
    assert_stock_image("out.png", stock, cross_attention_kwargs={"scale": 0.5})
    save_file({"text_encoder_9.lora_A.weight": torch.ones(1)}, "other.safetensors")
    assert "fits this model" in refusal("'a bag' --lora other.safetensors")


@pytest.mark.parametrize("name", ["StableDiffusionXL", "StableDiffusion3", "DDPM"])
def test_other_families(name):
    pipe, _ = tiny.build(name)
    pipe.save_pretrained("model")
    prompt = [] if name == "DDPM" else ["bag"]
    run(f"{''.join(prompt)} --model model -o out.png {EXACT}")
    expected = pipe(*prompt, num_inference_steps=6, generator=seeded(1)).images[0]
    assert np.abs(pixels("out.png") - pixels(expected)).max() <= 1


def test_tune_shows_what_auto_will_choose():
    table = run("--steps 20 --device cpu", "tune").stdout
    window = json.loads(run("'a bag' --steps 20 --device cpu --json").stdout)["window"]
    assert table.splitlines()[1].split()[2:] == ["20", "1.00x"]
    assert f"auto chooses {'sequential' if window == 1 else f'window {window}'}:" in table
    assert run("--steps 20 --device cpu", "tune").stdout == table
    assert run("--steps 20 --device cpu --fresh", "tune").stdout != table


def test_tune_writes_a_tolerance_that_generate_meets():
    Path("prompts.txt").write_text("a red bag\na blue dress\n")
    flags = "--psnr 45 --prompts prompts.txt --steps 16 --window 4 --device cpu -o tuned.yaml"
    *_, last_row, verdict, _ = run(flags, "tune").stdout.splitlines()
    tolerance, worst, _ = last_row.split()
    assert f"window 4, tolerance {tolerance} " in verdict
    lines = run("--config tuned.yaml --prompts prompts.txt --seed 0 --compare --json").stdout
    outcomes = [json.loads(line) for line in lines.splitlines()]
    assert min(one["psnr"] or 999 for one in outcomes) == pytest.approx(float(worst), abs=0.06)
    assert float(worst) >= 45
    assert "--overwrite" in refusal(flags, "tune")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--psnr 40", "--prompts FILE"),
        ("--psnr high", "such as 40"),
        ("--prompts prompts.txt", "--psnr"),
        ("--psnr 40 --prompts prompts.txt -o out.png", ".yaml"),
    ],
)
def test_tune_names_what_is_missing(flags, message):
    Path("prompts.txt").write_text("a bag")
    assert message in refusal(flags, "tune")
