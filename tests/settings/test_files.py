"""Prompt files, settings files and images, as people save them."""

import codecs
import unicodedata
from pathlib import Path

import numpy as np
import pytest
from front_ends import read_settings
from helpers import ROOT
from PIL import Image

from picard_diffusion.cli import outputs
from picard_diffusion.loading import images
from picard_diffusion.settings import prompts
from picard_diffusion.settings.model import Settings
from picard_diffusion.settings.stored import PRESETS

SAVED_AS = {
    "utf-8": str.encode,
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16-be": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "utf-16-unmarked": lambda text: text.encode("utf-16-le"),
    "windows-1252": lambda text: text.encode("cp1252"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "blank-lines": lambda text: ("\n" + text.replace("\n", " \t\n\n")).encode(),
    "decomposed": lambda text: unicodedata.normalize("NFD", text).encode(),
}
every_form = pytest.mark.parametrize("save", SAVED_AS.values(), ids=SAVED_AS)
ACCENTED = "a caf\u00e9 owner\u2019s gr\u00f6\u00dfe coat"


def read_prompts(path, **options):
    return [line.prompt for line in prompts.read_prompts(path, **options).values()]


@pytest.fixture
def file(tmp_path):
    def write(data, name="file"):
        (tmp_path / name).write_bytes(data if isinstance(data, bytes) else data.encode())
        return tmp_path / name

    return write


@every_form
def test_prompts(file, save):
    assert read_prompts(file(save(f"{ACCENTED}\n#1 bag\n"))) == [ACCENTED, "#1 bag"]


@every_form
def test_json_lines(file, save):
    text = f'{{"prompt": "{ACCENTED}", "CFG": 3, "seed": null}}\n# Monday\n'
    text += '{"prompt": "a bag", "num_inference_steps": 8.0, "tolerance": 1e-2, "size": "64x48"}\n'
    assert [*prompts.read_prompts(file(save(text))).values()] == [
        Settings(prompt=ACCENTED, guidance=3),
        Settings(prompt="a bag", steps=8, tolerance=0.01, size="64x48"),
    ]


def test_json_without_a_prompt_key_is_itself_a_prompt_in_a_text_file(file):
    assert read_prompts(file('{"scene": "a bag"}', "prompts.txt")) == ['{"scene": "a bag"}']


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("a bag", "no JSON object"),
        ('{"prompt": "a bag"},', "Extra data at column 20"),
        ('["a bag"]', "no JSON object"),
        pytest.param("[" * 10**5, "no JSON object", id="deep"),
        ('{"steps": 4}', "has no prompt"),
        ('{"prompt": ["a", "b"]}', "one text"),
        ('{"prompt": "a", "steps": true}', "steps cannot be 'true'"),
        ('{"prompt": "a", "guidance": NaN}', "finite"),
        ('{"prompt": "a", "stpes": 4}', "Did you mean 'steps'"),
        ('{"prompt": "a", "steps": 4, "num_steps": 5}', "set twice"),
        ('{"prompt": "a", "lora": "a/b"}', "whole run"),
    ],
)
def test_a_bad_json_line_is_named(file, line, message):
    with pytest.raises(ValueError, match=f"jobs.jsonl, line 3.*{message}"):
        read_prompts(file(f'{{"prompt": "a bag"}}\n\n{line}', "jobs.jsonl"))


@every_form
def test_settings(file, save):
    text = f"prompt: {ACCENTED}\ntolerance: 1e-2\nnegative-prompt: no\nseed: 010\nsize: 64 x 48\n"
    expected = Settings(
        prompt=ACCENTED, tolerance=0.01, negative_prompt="no", seed=10, size="64x48"
    )
    assert read_settings(file(save(text))) == expected


@pytest.mark.parametrize(
    "data",
    [
        "a bag\n\u043a\u0440\u0430\u0441\u043d\u044b\u0439\n".encode("cp1251"),
        "a bag\na caf\u00e9\n".encode("mac-roman"),
        "a bag\ncaf\u00e9 ".encode() + "caf\u00e9".encode("cp1252"),
    ],
)
def test_an_unclear_encoding_names_the_line(file, data):
    with pytest.raises(ValueError, match=r"line 2.*UTF-8"):
        read_prompts(file(data))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("tolerence: 1", "'tolerence'. Did you mean 'tolerance'"),
        ("num_inference_step: 5", "Did you mean 'num_inference_steps'"),
        ("guidance_rescale: 0.7", "'guidance_rescale'. Remove it"),
        ("steps: 5\nnum_inference_steps: 6", "line 2: steps is set twice"),
        ("allow_pickle: true", "Pass --allow-pickle"),
        ("steps: 5\nsteps: 6", "line 2: steps is set twice"),
        ("guidance: 7,5", "guidance cannot be '7,5'"),
        ("steps: 1.000", "without a point"),
        ("tolerance: nan", "finite"),
        ("prompt: [red] bag", "line 1.*quote"),
        ("prompt: !!python/object/apply:print [1]", "takes one value"),
        ("lora: a/b\nlora: a/c", "line 2: lora is set twice. List them"),
        ("lora:\n- path: a/b", "plain list"),
        ("steps=5", "key: value"),
        ("version: 3\nnew_key: 1", "Upgrade"),
        pytest.param("#" * 2**20 + "\n", "limit", id="large"),
    ],
)
def test_bad_settings_name_the_cause(file, text, message):
    with pytest.raises(ValueError, match=message):
        read_settings(file(text))


def test_paths_start_at_the_settings_file(file, tmp_path):
    (tmp_path / "local").mkdir()
    settings = read_settings(file("image: in.png\nmodel: local\nlora: someone/style"))
    assert (settings.image, settings.model) == (str(tmp_path / "in.png"), str(tmp_path / "local"))
    assert settings.lora == "someone/style"


@pytest.mark.parametrize("name", PRESETS)
def test_presets_load_by_name_and_from_the_checkout(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / name).mkdir()
    assert read_settings(Path(name)) == read_settings(ROOT / f"configs/{name}.yaml")
    assert read_settings(Path(name)).coherent().steps >= 25
    Path(f"{name}.yaml").write_text("steps: 3")
    assert read_settings(Path(f"{name}.yaml")).steps == 3


def test_comments_are_drawn_with_a_remark_or_skipped(file, capsys):
    path = file("a bag #1\n  # Monday\n")
    assert read_prompts(path, skip_comments=True) == ["a bag #1"]
    assert not capsys.readouterr().err
    assert read_prompts(path) == ["a bag #1", "# Monday"]
    assert "line 2" in capsys.readouterr().err


TONES = np.kron([[0, 255, 128], [255, 0, 64]], np.ones((16, 16))).astype(np.uint8)


def rotated(path):
    exif = Image.Exif()
    exif[0x0112] = 6
    Image.fromarray(TONES).rotate(90, expand=True).save(path, "JPEG", exif=exif, quality=100)


@pytest.mark.parametrize("read", [images.read_image, images.read_mask])
@pytest.mark.parametrize(
    "save",
    [
        rotated,
        lambda path: Image.fromarray(TONES.astype(np.uint16) * 257).save(path, "PNG"),
        *(
            lambda path, mode=mode: Image.fromarray(TONES).convert(mode).save(path, "PNG")
            for mode in ("L", "P", "LA", "RGBA")
        ),
    ],
    ids=["exif", "16-bit", "grey", "palette", "grey-alpha", "rgba"],
)
def test_images_read_as_a_viewer_shows_them(read, save, tmp_path):
    save(tmp_path / "in")
    assert np.abs(np.asarray(read(tmp_path / "in").convert("L"), int) - TONES).max() <= 2


def test_transparency(tmp_path):
    def saved(tone):
        alpha = np.where(TONES == 255, 255, 0).astype(np.uint8)
        Image.fromarray(np.dstack([np.full_like(TONES, tone), alpha])).save(tmp_path / "in.png")
        return tmp_path / "in.png"

    assert images.read_image(saved(0)).getpixel((0, 0)) == (255, 255, 255)
    assert np.array_equal(np.asarray(images.read_mask(saved(255))) == 255, TONES == 255)
    for tone, message in [(0, "no white"), (128, "either could be the mask")]:
        with pytest.raises(ValueError, match=message):
            images.read_mask(saved(tone))


def test_bad_images(file, tmp_path):
    with pytest.raises(ValueError, match="damaged"):
        images.read_image(file("not an image"))
    Image.new("1", (9000, 9000)).save(tmp_path / "huge.png")
    with pytest.raises(ValueError, match="limit"):
        images.read_image(tmp_path / "huge.png")


@pytest.mark.parametrize(
    ("size", "expected"),
    [((513, 767), (512, 768)), ((4000, 3000), (592, 440)), ((1, 1), (512, 512))],
)
def test_working_size(size, expected):
    assert images.working_size(size, 512, 8) == expected


def test_a_file_that_appears_meanwhile_is_kept(file, tmp_path):
    theirs = file("theirs", "out.png")
    assert outputs.save(b"new", theirs, overwrite=False).name == "out-0001.png"
    assert theirs.read_text() == "theirs"


def test_a_failed_write_leaves_the_old_file(file, tmp_path, monkeypatch):
    def disk_full(_):
        raise OSError(28, "No space left on device")

    old = file("old", "out.png")
    monkeypatch.setattr("os.fsync", disk_full)
    with pytest.raises(OSError, match="No space"):
        outputs.save(b"new", old, overwrite=True)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize(
    ("line", "prompt", "is_cut"),
    [
        ("prompt: a green #2 bag", "a green", True),
        ("prompt: #2 bag", None, True),
        ("prompt: a bag\nnegative: green #2 bag", "a bag", True),
        ("prompt: 'a green #2 bag'  # mine", "a green #2 bag", False),
        ("prompt: a bag#2\n  # mine\nsteps: 3 # few", "a bag#2", False),
    ],
)
def test_a_comment_that_cuts_a_prompt_is_pointed_out(file, capsys, line, prompt, is_cut):
    assert read_settings(file(line)).prompt == prompt
    assert ("'#2 bag' as a comment" in (said := capsys.readouterr().err)) == bool(said) == is_cut


@pytest.mark.parametrize(
    "text", ["prompt: " + "[" * 5000, "- " * 5000 + "a"], ids=["flow", "block"]
)
def test_deep_nesting_names_the_file_and_the_limit(file, text):
    with pytest.raises(ValueError, match="limit of 20 levels") as error:
        read_settings(path := file(text))
    assert str(path) in str(error.value)


def test_wan_2_2_has_both_spellings():
    assert read_settings(Path("wan2.2")) == read_settings(PRESETS["wan22"])
