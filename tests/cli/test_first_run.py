"""What a first run says: its stages, its comparison, and why a model did not load."""

import errno
import io
import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path
from weakref import WeakSet

import av
import httpx
import numpy as np
import pytest
import tiny
from click.testing import CliRunner
from diffusers import StableDiffusionPipeline
from front_ends import read_settings
from helpers import ROOT, seeded
from huggingface_hub import errors
from PIL import Image
from safetensors.torch import load_file, save_file
from terminal import EXACT, QUICK, pixels, refusal, run
from tqdm import tqdm

from picard_diffusion import DEMO_MODEL
from picard_diffusion.cli import main
from picard_diffusion.cli.comparison import GAIN, comparison_png
from picard_diffusion.loading.video import encode_mp4


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_a_terminal_sees_each_stage_once(monkeypatch, capsys):
    def shown(flags):
        with monkeypatch.context() as patch:
            patch.setattr(tqdm, "_instances", WeakSet())  # Or an open bar would push ours down.
            patch.setattr(sys, "stderr", terminal := Terminal())
            main(shlex.split(f"generate 'a bag' {QUICK} {flags}"), standalone_mode=False)
        return terminal.getvalue()

    lines = [line.rpartition("\r")[2] for line in shown("--steps 12").split("\n")]
    stages = [match[0] for line in lines if (match := re.match(r"\w+ing(?! pipeline)\b", line))]
    assert stages == ["Loading", "Sampling", "Decoding", "Saving"]
    rounds = re.search(r"(\d+) rounds", capsys.readouterr().out)[1]
    assert any(re.search(rf"12/12 .*round {rounds}\]", line) for line in lines)
    assert shown("--json") == ""


@pytest.mark.slow
def test_compare_writes_one_picture_of_both():
    Path("out-comparison.png").write_text("mine")
    assert "out-comparison.png exists" in refusal("'a bag' -o out.png --compare")
    outcome = json.loads(run(f"'a bag' {QUICK} --tolerance 9 --compare --json").stdout)
    panels = np.split(pixels(outcome["comparison_path"])[-256::8, ::8], 3, axis=1)
    sequential, parallel = pixels(outcome["sequential_path"]), pixels(outcome["path"])
    difference = np.minimum(255, GAIN * np.abs(parallel - sequential))
    assert difference.any()
    assert np.array_equal(panels, [sequential, parallel, difference])


def test_the_comparison_of_a_video_shows_its_worst_frame():
    frames = [Image.new("RGB", (256, 8), (tone,) * 3) for tone in (101, 105, 98)]
    sheet = Image.open(io.BytesIO(comparison_png(frames, [frames[0]] * 3, "parallel")))
    assert pixels(sheet)[-1, ::256, 0].tolist() == [101, 105, 4 * GAIN]


def test_an_mp4_has_its_index_first():
    data = encode_mp4([Image.new("RGB", (16, 16))] * 3, 8, {"key": "value"})
    assert data.index(b"moov") < data.index(b"mdat")
    with av.open(io.BytesIO(data)) as container:
        assert (container.metadata["key"], len([*container.decode()])) == ("value", 3)


def answered(kind, status):
    response = httpx.Response(status, request=httpx.Request("GET", "http://127.0.0.1/"))
    return partial(kind, f"{status} said the hub", response=response)


@pytest.mark.parametrize(
    ("error", "words"),
    [
        (answered(errors.RepositoryNotFoundError, 401), "has that name .401 said.*spelling"),
        (answered(errors.GatedRepoError, 403), "is gated .403 said.*hf auth login"),
        (answered(errors.HfHubHTTPError, 503), "refused the request .503 said"),
        (partial(errors.EntryNotFoundError, "404"), "file is missing.*model_index.json"),
        (partial(errors.LocalEntryNotFoundError, "no route"), "out of reach .no route.*network"),
        (partial(OSError, errno.ENOSPC, "No room"), "disk is full.*No room.*HF_HOME"),
    ],
)
def test_the_hubs_failures_are_told_apart(monkeypatch, error, words):
    def download(*args, **kwargs):
        raise error()

    monkeypatch.setattr("diffusers.configuration_utils.hf_hub_download", download)
    assert re.search(words, refusal("'a bag' --model some/model"))


def without_a_weight(part):
    file = next(Path(shutil.copytree(DEMO_MODEL, "model"), part).glob("*.safetensors"))
    weights = {name: weight.clone() for name, weight in load_file(file).items()}
    del weights[name := max(weights)]
    save_file(weights, file, {"format": "pt"})
    return ".".join(name.split(".")[-2:])


def test_a_missing_weight_of_a_transformers_component_is_reported():
    name = without_a_weight("text_encoder")
    [line] = run(f"'a bag' --model model {EXACT}").stderr.splitlines()
    assert re.match(rf"Warning: The checkpoint of CLIPTextModel lacks \S*{name}", line)


def said_by_python(*arguments):
    """The lines on standard error of a new process, as the libraries say some things only once."""
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    done = subprocess.run(
        [sys.executable, *arguments], env=environment, capture_output=True, text=True, check=True
    )
    return done.stderr.splitlines()


@pytest.mark.parametrize(
    "command", ["tune --steps 2", pytest.param(f"generate {EXACT}", marks=pytest.mark.slow)]
)
def test_a_new_process_warns_only_of_what_concerns_the_user(command):
    without_a_weight("text_encoder")
    [line] = said_by_python("-m", "picard_diffusion", *shlex.split(f"{command} bag --model model"))
    assert line.startswith("Warning: The checkpoint of CLIPTextModel lacks")


def test_from_python_it_loads_in_silence_and_leaves_the_logging_alone():
    program = """
import diffusers, transformers
from picard_diffusion import DEMO_MODEL, parallelize
for library in (diffusers, transformers):
    library.logging.disable_progress_bar()
parallelize(diffusers.DiffusionPipeline.from_pretrained(DEMO_MODEL))
import picard_diffusion.loading.models
transformers.logging.get_logger("transformers.utils.import_utils").warning("Still heard.")
"""
    [line] = said_by_python("-c", program)
    assert line.endswith("Still heard.")


def test_a_missing_weight_of_a_diffusers_component_is_reported():
    name = without_a_weight("unet")
    result = CliRunner().invoke(main, ["generate", "a bag", "--model", "model"])
    assert result.exit_code == 1
    assert re.search(rf"Error: .* its unet lacks \S*{name}", result.stderr)


@pytest.mark.slow
def test_the_safety_checker_is_named(monkeypatch):
    def flag(self, image, *_):
        return image * 0 - 1, [True]

    monkeypatch.setattr(StableDiffusionPipeline, "run_safety_checker", flag)
    result = run(f"'a bag' {EXACT} -o out.png --json")
    assert "safety checker flagged out.png" in result.stderr
    assert json.loads(result.stdout)["flagged"]


@pytest.mark.slow
def test_a_shift_is_applied_and_stored():
    pipe, _ = tiny.build("StableDiffusion3")
    pipe.save_pretrained("model")
    run(f"'a bag' --model model -o out.png {EXACT} --shift 9")
    assert read_settings(Path("out.png")).shift == 9
    pipe.scheduler = type(pipe.scheduler)(shift=9)
    expected = pipe("a bag", num_inference_steps=4, generator=seeded(1)).images[0]
    assert np.abs(pixels("out.png") - pixels(expected)).max() <= 1
