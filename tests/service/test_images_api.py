"""OpenAI's image API, through OpenAI's client."""

import errno
import io
import struct
import tempfile
import zlib
from typing import get_type_hints

import httpx
import numpy as np
import openai
import pytest
from diffusers import StableDiffusionImg2ImgPipeline, StableDiffusionInpaintPipeline
from helpers import draw, quiet, use
from openai.types import image_edit_params, image_generate_params
from PIL import Image, ImageFile
from serving import KEY, STEPS, bundled, distance, encoded, error_of, opened, running

from picard_diffusion import parallelize
from picard_diffusion.service import links

GENERATIONS, EDITS = "/v1/images/generations", "/v1/images/edits"
PHOTO = Image.fromarray(np.random.default_rng(0).integers(0, 256, (32, 32, 3), np.uint8))
HOLE = (8, 8, 24, 20)


@pytest.fixture(scope="module")
def stock():
    return bundled()


@pytest.fixture(scope="module")
def service(stock):
    with running(stock, guidance=3) as ours:
        yield ours


def expected(stock, prompt, seed, steps=STEPS, **arguments):
    arguments = {"guidance_scale": 3, "output_type": "pil"} | arguments
    return draw(parallelize(stock, window=4), prompt, seed, steps, **arguments)


def with_hole(image):
    """Half-transparent pixels are not part of the hole."""
    alpha = Image.new("L", image.size, 255 if image is PHOTO else 128)
    alpha.paste(0, HOLE)
    return Image.merge("RGBA", (*image.split(), alpha))


def test_each_image_is_the_pipelines_own_for_its_seed(service, stock):
    ours = {"seed": 5, "steps": 8, "guidance": 2, "negative_prompt": "blue"}
    before = service.metric("picard_rounds_total"), service.metric("picard_steps_total")
    raw = service.api.images.with_raw_response.generate(
        prompt="a red bag", n=2, size="48x32", extra_body=ours
    )
    answer = raw.parse()
    arguments = {"guidance_scale": 2, "negative_prompt": "blue", "width": 48, "height": 32}
    outputs = [expected(stock, "a red bag", seed, 8, **arguments) for seed in (5, 6)]
    for entry, output in zip(answer.data, outputs, strict=True):
        assert distance(opened(entry), output.images[0]) <= 1
        assert opened(entry).info == {}
    assert [entry.seed for entry in answer.data] == [5, 6]
    assert (answer.size, answer.output_format) == ("48x32", "png")
    rounds = sum(output.report.rounds for output in outputs)
    assert raw.headers["X-Picard-Rounds"] == str(rounds)
    assert service.metric("picard_rounds_total") == before[0] + rounds
    assert service.metric("picard_steps_total") == before[1] + 16
    assert service.metric("picard_request_latency_seconds_sum", status="200") > 0


def test_a_client_written_for_openai_gets_the_defaults_and_a_random_seed(service, stock):
    habits = {"model": "dall-e-3", "quality": "hd", "style": "vivid", "user": "u", "size": "auto"}
    one, other = (
        service.api.images.generate(prompt="a bag", n=None, **habits).data[0] for _ in range(2)
    )
    assert one.seed != other.seed
    assert distance(opened(one), expected(stock, "a bag", one.seed).images[0]) <= 1
    plain = service.http.post("/generate", json={"prompt": "a bag", "seed": one.seed})
    assert distance(Image.open(io.BytesIO(plain.content)), opened(one)) == 0


def test_every_published_field_is_known_or_belongs_to_a_feature_that_we_lack(service):
    specs = image_generate_params.ImageGenerateParamsBase, image_edit_params.ImageEditParamsBase
    names = {name for spec in specs for name in get_type_hints(spec)} - {"image", "mask"}
    files = {"image": b"x"}
    answers = {
        n: service.http.post(EDITS, data={"prompt": "a", n: "?"}, files=files) for n in names
    }
    unknown = {n for n, answer in answers.items() if error_of(answer, 400).code[:7] == "unknown"}
    of_other_formats = {"frame_count", "frame_duration_ms", "markup", "svg"}
    of_links_and_stored_edits = {"encrypted_edit_state", "images", "previous_request_id"}
    assert unknown <= of_other_formats | of_links_and_stored_edits


@pytest.mark.parametrize("kind", ["png", "jpeg", "webp"])
def test_formats_and_links(service, kind):
    def order(**fields):
        ours = {"seed": 1, "steps": 1}
        fields |= {"prompt": "a bag", "output_format": kind, "extra_body": ours}
        return service.api.images.generate(**fields).data[0]

    inline, linked, small = order(), order(response_format="url"), order(output_compression=10)
    fetched = httpx.get(linked.url, trust_env=False)
    assert (opened(inline).format, linked.b64_json) == (kind.upper(), None)
    assert fetched.headers["Content-Type"] == f"image/{kind}"
    assert distance(Image.open(io.BytesIO(fetched.content)), opened(inline)) == 0
    assert (len(small.b64_json) < len(inline.b64_json)) == (kind != "png")
    error_of(httpx.get(linked.url + "x", trust_env=False), 404)


def test_links_give_way_to_newer_ones_and_expire(monkeypatch):
    monkeypatch.setattr(links, "MAX_BYTES", 5)
    store = links.LinkedImages()
    names = [store.add(data, "png") for data in (b"aa", b"bb", b"cc")]
    assert list(map(store.get, names)) == [None, b"bb", b"cc"]
    monkeypatch.setattr(links, "LIFETIME_SECONDS", -1)
    assert store.get(store.add(b"ddddd", "png")) is None


def test_the_model_is_listed_without_its_path(service, tmp_path, stock):
    assert [model.id for model in service.api.models.list()] == ["bundled"]
    assert service.api.models.retrieve("bundled").object == "model"
    with pytest.raises(openai.NotFoundError, match="one model"):
        service.api.models.retrieve("someone/else")
    with running(stock, model=str(tmp_path / "mine")) as other:
        assert [model.id for model in other.api.models.list()] == ["mine"]


@pytest.mark.parametrize("given", ["mask", "transparent image"])
def test_an_edit_repaints_what_is_transparent_and_nothing_else(service, stock, given):
    mask, start = Image.new("L", PHOTO.size), PHOTO.copy()
    mask.paste(255, HOLE)
    if given == "mask":
        files = {"image": encoded(PHOTO), "mask": encoded(with_hole(Image.new("RGB", (32, 32))))}
    else:
        files = {"image": [encoded(with_hole(PHOTO))]}
        start.paste("white", HOLE)
    answer = service.api.images.edit(prompt="a red bag", extra_body={"seed": 2}, **files)
    inpaint = quiet(StableDiffusionInpaintPipeline(**stock.components))
    painted = expected(inpaint, "a red bag", 2, image=start, mask_image=mask).images[0]
    image = opened(answer.data[0])
    assert distance(image.crop(HOLE), painted.crop(HOLE)) <= 1
    assert distance(Image.composite(PHOTO, image, mask), PHOTO) == 0


def test_a_masked_edit_has_the_size_asked_for_or_else_its_own(service):
    photo = PHOTO.resize((61, 45))
    files = {"image": encoded(photo), "mask": encoded(with_hole(photo))}
    asked = opened(service.api.images.edit(prompt="a bag", size="48x48", **files).data[0])
    own = opened(service.api.images.edit(prompt="a bag", **files).data[0])
    assert asked.size == (48, 48)
    assert distance(own, photo) > 0
    own.paste(photo.crop(HOLE), HOLE)
    assert distance(own, photo) == 0


@pytest.mark.parametrize("upload", ["webp", "turned by exif", "16 bits"])
def test_an_opaque_image_is_redrawn_as_a_viewer_shows_it(service, stock, upload):
    grey, exif = PHOTO.convert("L"), Image.Exif()
    exif[0x0112] = 6
    data = {
        "webp": encoded(grey, "WEBP", lossless=True),
        "turned by exif": encoded(grey.rotate(90), exif=exif),
        "16 bits": encoded(Image.fromarray(np.asarray(grey, np.uint16) * 257)),
    }[upload]
    ours = {"seed": 2, "strength": 0.5}
    answer = service.api.images.edit(prompt="a bag", image=data, extra_body=ours)
    img2img = quiet(StableDiffusionImg2ImgPipeline(**stock.components))
    redrawn = expected(img2img, "a bag", 2, image=grey.convert("RGB"), strength=0.5).images[0]
    assert distance(opened(answer.data[0]), redrawn) <= 1


@pytest.mark.parametrize(
    ("name", "value", "words"),
    [
        ("prompt", None, "Missing"),
        ("prompt", "", "at least 1"),
        ("prompt", "a" * 4001, "4000"),
        ("n", 0, "1"),
        ("n", 11, "10"),
        ("n", True, "integer"),
        ("size", "large", "WIDTHxHEIGHT"),
        ("size", "33x32", "multiples of 8"),
        ("size", "0x0", "WIDTHxHEIGHT"),
        ("size", "72x64", "4,096 pixels"),
        ("steps", 1001, "1000"),
        ("steps", 1000, "at most 999"),
        ("scheduler", "oiler", "use one of"),
        ("scheduler", "flow-euler", "does not fit this model"),
        ("seed", 2**63, "less than"),
        ("output_format", "svg", "'webp'"),
        ("background", "transparent", "'opaque'"),
        ("stream", True, "does not stream"),
        ("stepz", 3, "Did you mean 'steps'"),
    ],
    ids=lambda value: str(value)[:12],
)
def test_a_bad_field_is_named(service, name, value, words):
    with pytest.raises(openai.BadRequestError) as caught:
        service.api.images.generate(prompt="a bag", extra_body={name: value})
    assert (caught.value.param, caught.value.type) == (name, "invalid_request_error")
    assert words in caught.value.body["message"]


def test_a_requests_scheduler_is_made_from_the_models_and_is_not_kept():
    """Made from the service's default, Euler would inherit its Karras spacing."""
    order = {"prompt": "a bag", "seed": 1}
    with running(bundled(), scheduler="dpm++-karras", guidance=3) as service:
        images = service.api.images
        chosen = images.generate(prompt="a bag", extra_body=order | {"scheduler": "euler"})
        default = images.generate(prompt="a bag", extra_body=order)
        plain = service.http.post("/generate", json=order | {"scheduler": "Euler"})
        ours = order | {"scheduler": "euler"}
        edited = images.edit(prompt="a bag", image=encoded(PHOTO), extra_body=ours)
    euler = use(bundled(), "EulerDiscrete")
    karras = use(bundled(), "DPMSolverMultistep", use_karras_sigmas=True)
    img2img = quiet(StableDiffusionImg2ImgPipeline(**euler.components))
    for answer, pipe, more in [
        (chosen, euler, {}),
        (default, karras, {}),
        (edited, img2img, {"image": PHOTO}),
    ]:
        assert distance(opened(answer.data[0]), expected(pipe, "a bag", 1, **more).images[0]) <= 1
    assert distance(Image.open(io.BytesIO(plain.content)), opened(chosen.data[0])) == 0


@pytest.mark.parametrize(
    ("owner", "name", "error", "status", "code"),
    [
        (tempfile.SpooledTemporaryFile, "write", MemoryError(), 500, "out_of_memory"),
        (ImageFile.ImageFile, "load_prepare", MemoryError(), 500, "out_of_memory"),
        (Image, "alpha_composite", MemoryError(), 500, "out_of_memory"),
        (tempfile.SpooledTemporaryFile, "write", OSError(errno.ENOSPC, ""), 507, "storage_full"),
        (Image, "alpha_composite", KeyError(), 500, "server_error"),
    ],
    ids=["receiving", "decoding", "flattening", "full disk", "a bug"],
)
def test_a_fault_in_reading_an_upload_gets_the_error_object(
    service, monkeypatch, owner, name, error, status, code
):
    def fail(*_):
        raise error

    files, labels = {"image": encoded(PHOTO)}, {"route": EDITS, "status": str(status)}
    before = service.metric("picard_requests_total", **labels)
    monkeypatch.setattr(owner, name, fail)
    refusal = error_of(service.http.post(EDITS, data={"prompt": "a"}, files=files), status)
    assert (refusal.code, refusal.type) == (code, "server_error")
    assert service.metric("picard_requests_total", **labels) == before + 1


def test_an_image_model_says_so_when_asked_for_video(service):
    error = error_of(service.http.post("/v1/videos", json={"prompt": "a"}), 400)
    assert (error.code, "/v1/images/generations" in error.message) == ("unsupported_model", True)
    assert service.http.get("/v1/videos").json()["data"] == []


def test_too_few_steps_for_the_default_strength(service):
    with pytest.raises(openai.BadRequestError, match="below one step"):
        service.api.images.edit(prompt="a bag", image=encoded(PHOTO), extra_body={"steps": 1})


def test_bad_bodies_and_routes_get_the_error_object(service):
    post = service.http.post
    for body in (
        b"",
        b"[]",
        b"[" * 9999,
        b'{"prompt": "\\ud800"}',
        b'{"prompt":"a","guidance":NaN}',
    ):
        error_of(post(GENERATIONS, content=body), 400)
    assert "multipart" in error_of(post(EDITS, json={"prompt": "a"}), 400).message
    for kind in ("multipart/form-data", "multipart/form-data; boundary=b"):
        error_of(post(EDITS, content=b"junk", headers={"Content-Type": kind}), 400)
    error_of(post(GENERATIONS, content=iter([b" " * 2**16] * 3)), 413)
    error_of(post(EDITS, data={"prompt": "a"}, files={"image": bytes(2**25)}), 413)
    error_of(post("/v1/images/variations"), 404)
    error_of(service.http.get(GENERATIONS), 405)
    assert GENERATIONS in service.http.get("/openapi.json").json()["paths"]


@pytest.mark.parametrize(
    ("files", "name", "words"),
    [
        ({"mask": encoded(PHOTO)}, "image", "Missing"),
        ({"image": b"text"}, "image", "none of PNG"),
        ({"image": encoded(PHOTO)[:200]}, "image", "damaged"),
        ([("image[]", encoded(PHOTO))] * 2, "image", "one image"),
        ({"image": encoded(PHOTO), "mask": encoded(PHOTO)}, "mask", "no fully transparent"),
        ({"image": encoded(PHOTO), "mask": encoded(Image.new("LA", (8, 8)))}, "mask", "same size"),
    ],
)
def test_a_bad_upload_is_named(service, files, name, words):
    error = error_of(service.http.post(EDITS, data={"prompt": "a bag"}, files=files), 400)
    assert error.param == name
    assert words in error.message


@pytest.mark.parametrize("size", [(4097, 4096), (1, 8193), (12_000, 12_000), (50_000, 50_000)])
def test_too_many_pixels_are_refused_before_any_is_decoded(service, monkeypatch, size):
    png = encoded(PHOTO)
    header = b"IHDR" + struct.pack(">II", *size) + png[24:29]
    huge = png[:12] + header + struct.pack(">I", zlib.crc32(header)) + png[33:]
    decoded = []
    monkeypatch.setattr(ImageFile.ImageFile, "load_prepare", decoded.append)
    with pytest.raises(openai.BadRequestError, match="mask is past the limit"):
        service.api.images.edit(prompt="a bag", image=png, mask=huge)
    assert not decoded


@pytest.mark.parametrize("header", ["", "Bearer", f"Bearer {KEY}!", f"Basic {KEY}", b"Bearer \xff"])
def test_the_key_guards_all_but_health_and_metrics(service, header):
    headers = {"Authorization": header}
    for method, route in [("GET", "/v1/models"), ("POST", GENERATIONS), ("POST", EDITS)]:
        error = error_of(service.http.request(method, route, headers=headers), 401)
        assert error.code == "invalid_api_key"
    assert service.http.post("/generate", headers=headers).status_code == 401
    for route in ("/health", "/metrics"):
        assert service.http.get(route, headers=headers).status_code == 200


@pytest.mark.parametrize(("kind", "status"), [(ValueError, 400), (OSError, 500)])
def test_a_failure_shows_no_path_and_the_service_goes_on(service, stock, kind, status):
    def fail(*_):
        raise kind(
            r"Cannot use /home/ann lee/secret.bin or 'C:\Users\ann lee\secret'. Try --steps."
        )

    with stock.unet.register_forward_pre_hook(fail):
        message = error_of(service.http.post(GENERATIONS, json={"prompt": "a"}), status).message
    assert not any(word in message for word in ("home", "Users", "lee", "secret", "--"))
    assert ("Cannot use" in message) == (status == 400)
    assert service.http.post(GENERATIONS, json={"prompt": "a", "steps": 1}).status_code == 200
