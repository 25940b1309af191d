"""All that decides an image. Flags, settings files and metadata share these names."""

import math
import os
import re
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from ..checks import Fidelity
from .keys import unknown_key
from .scheduler_names import NAMES, scheduler_name

MAX_PIXELS = 4096 * 4096
MAX_PROMPT = 4000
#: These say how to use one machine, so an output does not carry them to another.
HARDWARE = {"device", "devices", "context_parallel", "offload", "compile", "timeout"}
#: These take one value for each LoRA. A single value is kept bare, as files with one LoRA have it.
REPEATABLE = ("lora", "lora_scale", "lora_expert")


def _whole(value: Any) -> Any:
    if isinstance(value, str) and re.fullmatch(r"\d{1,3}([.,]\d{3})+", value.strip()):
        raise ValueError("write a whole number without a point or a comma")
    return value


def _window(value: Any) -> Any:
    if (text := str(value).strip().lower()) == "auto":
        return text
    if not (text.isdecimal() and 1 <= int(text) <= 1024):
        raise ValueError("use auto, or a whole number from 1 to 1024")
    return int(text)


def _tolerance(value: Any) -> Any:
    if (text := str(value).strip().lower()) == "auto":
        return text
    with suppress(ValueError):
        if 0 <= float(text) < math.inf:
            return float(text)
    raise ValueError("use auto, or a finite number from 0 up, such as 0.003")


def _seed(value: Any) -> Any:
    return None if str(value).strip().lower() in ("-1", "random") else value


def _dtype(value: Any) -> Any:
    name = str(value).strip().lower().removeprefix("torch.")
    return {"fp32": "float32", "fp16": "float16", "bf16": "bfloat16"}.get(name, name)


def _devices(value: Any) -> Any:
    """Spell --devices as `all`, or as names with commas between. A bare number is that GPU."""
    if (text := str(value).strip().lower()) == "all":
        return text
    names = [f"cuda:{one}" if one.isdecimal() else one for one in re.split(r"\s*,\s*|\s+", text)]
    if not all(re.fullmatch(r"cpu|mps|cuda:\d+", name) for name in names):
        raise ValueError("use all, or a list such as cuda:0,cuda:1")
    return ",".join(names)


def _size(value: Any) -> Any:
    if not (match := re.fullmatch(r"(\d+)(?:\s*[xX\u00d7]\s*(\d+))?", str(value).strip())):
        raise ValueError("write WIDTHxHEIGHT, such as 512x768")
    width, height = int(match[1]), int(match[2] or match[1])
    if not width or not height or width % 8 or height % 8:
        nearest = "x".join(str(max(8, round(side / 8) * 8)) for side in (width, height))
        raise ValueError(f"both sides must divide by 8, as {nearest} does")
    if width * height > MAX_PIXELS:
        raise ValueError(f"the limit is {MAX_PIXELS:,} pixels (4096x4096)")
    return f"{width}x{height}"


def _listed(value: Any) -> tuple[Any, ...]:
    return value if isinstance(value, tuple) else (value,)


def _one_or_several(value: Any) -> Any:
    if not isinstance(value, list | tuple):
        return value
    return value[0] if len(value) == 1 else tuple(value)


Whole = Annotated[int, BeforeValidator(_whole)]
_Seed = Annotated[Annotated[Whole, Field(ge=0, lt=2**63)] | None, BeforeValidator(_seed)]
_SIDE: dict[str, Any] = {"ge": 8, "le": MAX_PIXELS // 8, "multiple_of": 8}
_Lower = BeforeValidator(lambda value: str(value).strip().lower())
_Repeatable = BeforeValidator(_one_or_several)
_Expert = Annotated[Literal["both", "high", "low"], _Lower]


class Lora(NamedTuple):
    """A path or a hub id, its weight, and which of a model's two experts gets it."""

    source: str
    scale: float
    expert: str


def _field(help_text: str, default: Any = None, **limits: Any) -> Any:
    return Field(default, description=help_text, **limits)


class _CheckedValues(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False, protected_namespaces=())

    @classmethod
    def parse(cls, values: dict[str, Any], source: str | None = None) -> Self:
        """Check values from the flags, or from the file that `source` names."""
        for name in values.keys() - cls.model_fields.keys():
            known = [*Settings.model_fields, *RunFlags.model_fields, "version"]
            raise ValueError(f"{source}: {unknown_key(name, known)}")
        try:
            return cls(**values)
        except ValidationError as errors:
            error = errors.errors()[0]
            name = str(error["loc"][0])
            where = f"{source}: {name}" if source else "--" + name.replace("_", "-")
            reason = error["msg"].removeprefix("Value error, ").replace("Input should", "it should")
            raise ValueError(
                f"{where} cannot be {_one_or_several(values[name])!r:.60}: {reason}."
            ) from None

    def changed(self, **values: Any) -> Self:
        return self.model_copy(update=values)


class RunFlags(_CheckedValues):
    """The flags of `generate` that change no image. A settings file may hold them too."""

    prompts: Path | None = None
    skip_comments: bool = False
    output: str = "."
    overwrite: bool = False
    resume: bool = False
    compare: bool = False
    as_json: bool = False

    def starting_at(self, folder: Path) -> Self:
        paths: dict[str, Any] = {"prompts": self.prompts and folder / self.prompts.expanduser()}
        if "output" in self.model_fields_set:
            slash = os.sep * self.output.endswith(("/", os.sep))
            paths["output"] = f"{folder / Path(self.output).expanduser()}{slash}"
        return self.changed(**paths)


class Settings(_CheckedValues):
    """What to make, with which model and on which hardware. None leaves a choice to the model."""

    prompt: str | None = _field("What to draw.", max_length=MAX_PROMPT)
    negative_prompt: str | None = _field("What to steer away from.", max_length=MAX_PROMPT)
    model: str | None = _field("A hub id, a folder, a safetensors file or bundled, the default.")
    base_model: str | None = _field("For a single file: the hub id or folder with its configs.")
    lora: Annotated[str | tuple[str, ...] | None, _Repeatable] = _field(
        "A LoRA: a hub id, a folder or a safetensors file. Repeat it for several."
    )
    lora_scale: Annotated[float | tuple[float, ...], _Repeatable] = _field(
        "The LoRA's weight. Give it once for each LoRA.", 1.0
    )
    lora_expert: Annotated[_Expert | tuple[_Expert, ...], _Repeatable] = _field(
        "Wan 2.2: both, or the high or low noise expert. Give it once for each LoRA.", "both"
    )
    prediction_type: Annotated[Literal["epsilon", "v_prediction", "sample"], _Lower] | None = (
        _field("epsilon, v_prediction or sample, where the model's config is wrong.")
    )
    scheduler: Annotated[str, BeforeValidator(scheduler_name)] | None = _field(
        f"{', '.join(NAMES)}; many also with -karras; or a name such as 'DPM++ 2M Karras'. "
        "[default: the model's]"
    )
    shift: float | None = _field(
        "Flow models: larger spends more steps at high noise. [default: the model's]", gt=0, le=100
    )
    steps: Whole | None = _field("Denoising steps. [default: the pipeline's]", ge=1, le=10_000)
    guidance: float | None = _field("Guidance scale. [default: the pipeline's]", ge=0, le=100)
    true_cfg_scale: float | None = _field(
        "Flux, HunyuanVideo: above 1, also guide away from the negative prompt.", ge=0, le=100
    )
    size: Annotated[str, BeforeValidator(_size)] | None = _field(
        "WIDTHxHEIGHT, in multiples of 8. [default: the model's]"
    )
    width: Whole | None = _field("One side of --size.", **_SIDE)
    height: Whole | None = _field("The other side.", **_SIDE)
    frames: Whole | None = _field("A video's length. [default: the pipeline's]", ge=1, le=10_000)
    fps: float | None = _field("A video's frames a second. [default: the model's]", ge=1, le=240)
    seed: _Seed = _field("The first image's seed. [default: -1, a random one]")
    count: Whole = _field("Images for each prompt, with consecutive seeds.", 1, ge=1, le=1000)
    image: str | None = _field("An image to start from.")
    mask: str | None = _field("Repaint the image where this one is white.")
    raw_output: bool | None = _field("With a mask: do not put the pixels outside it back.")
    strength: float | None = _field("How much of the image to redo, up to 1.", gt=0, le=1)
    image_guidance: float | None = _field("InstructPix2Pix: hold to the image.", ge=0, le=100)
    dtype: Annotated[Literal["float32", "float16", "bfloat16"], BeforeValidator(_dtype)] | None = (
        _field("float32, float16 or bfloat16. [default: float32 on a CPU, else half precision]")
    )
    device: Annotated[str, _Lower] | None = _field(
        "cpu, mps, cuda or cuda:N. [default: the best one found]",
        pattern=r"^(cpu|mps|cuda(:\d+)?)$",
    )
    devices: Annotated[str, BeforeValidator(_devices)] | None = _field(
        "Use several GPUs, with a process for each: all, or a list such as cuda:0,cuda:1."
    )
    context_parallel: Whole | None = _field(
        "With --devices or a launcher: how many GPUs split each network call.", ge=1, le=1024
    )
    offload: Annotated[Literal["model", "group", "sequential", "none"], _Lower] | None = _field(
        "Keep weights off the GPU until they are needed: model, group, sequential or none."
    )
    compile: bool | None = _field("Compile the denoising network. The first image is slower.")
    timeout: float | None = _field(
        "Seconds to wait for a rank that gives no sign of life. [default: 300]", gt=0, le=10**7
    )
    fidelity: Annotated[Fidelity, _Lower] = _field(
        "same evaluates every step; close interpolates some, and so gains on one device too.",
        "same",
    )
    window: Annotated[Any, BeforeValidator(_window)] = _field(
        "The most steps that one round evaluates. With --fidelity same, 1 is sequential.", "auto"
    )
    tolerance: Annotated[Any, BeforeValidator(_tolerance)] = _field(
        "auto, or a number such as 0.01: smaller is closer to the sequential image.", "auto"
    )
    depth: Whole | None = _field("Run the paper's Algorithm 2 to this depth.", ge=1, le=10_000)
    num_slices: Whole | None = _field("Time slices of the picard schedulers.", ge=1, le=100)
    max_batch_size: Whole | None = _field("The most rows in one network call.", ge=1)

    def overridden(self, flags: Self) -> Self:
        """Override these settings with those that `flags` sets. A width or height edits a size."""
        stored = self._sized()
        if flags.size is not None:
            flags, stored = flags._sized(), stored.changed(width=None, height=None)
        elif (flags.width or flags.height) and (size := stored.dimensions):
            stored = stored.changed(size=None, width=size[0], height=size[1])
        return stored.changed(**flags.model_dump(exclude_unset=True))._sized()

    def _sized(self) -> Self:
        """Turn a width and a height into a size, if there are both."""
        width, height = self.dimensions or (self.width, self.height)
        if self.width not in (None, width) or self.height not in (None, height):
            raise ValueError(f"The size {self.size} and the width or height differ. Keep one.")
        if width is None or height is None:
            return self
        return self.changed(
            size=self.parse({"size": f"{width}x{height}"}).size, width=None, height=None
        )

    def coherent(self) -> Self:
        """Refuse settings that contradict each other, and set the scheduler that a depth needs."""
        for name, needed in (("mask", "image"), ("strength", "image"), ("base_model", "model")):
            if getattr(self, name) is not None and getattr(self, needed) is None:
                raise ValueError(f"--{name.replace('_', '-')} needs --{needed}.")
        for name in ("lora_scale", "lora_expert"):
            if self.lora is not None and len(self._for_each_lora(name)) != len(_listed(self.lora)):
                raise ValueError(
                    f"Give --{name.replace('_', '-')} once for each --lora, in the same order. "
                    f"There are {len(self._for_each_lora(name))} for {len(_listed(self.lora))}."
                )
        if self.fidelity == "close" and self.depth is not None:
            raise ValueError(
                "--depth evaluates every step, so it cannot go with --fidelity close. Pass "
                "--fidelity same, or leave the depth out of the flags and the settings file."
            )
        if self.depth is None and self.num_slices is None:
            return self
        if not (self.scheduler or "picard").startswith("picard"):
            raise ValueError(
                f"--depth and --num-slices need --scheduler picard, not {self.scheduler}."
            )
        return self.changed(scheduler=self.scheduler or "picard")

    @property
    def loras(self) -> list[Lora]:
        columns = map(self._for_each_lora, REPEATABLE) if self.lora is not None else ()
        return [Lora(*values) for values in zip(*columns, strict=True)]

    def _for_each_lora(self, name: str) -> tuple[Any, ...]:
        """The values of a repeatable setting. Its default holds for any number of LoRAs."""
        is_default = (value := getattr(self, name)) == type(self).model_fields[name].default
        return _listed(value) * (len(_listed(self.lora)) if is_default else 1)

    @property
    def device_names(self) -> list[str]:
        """The devices that `devices` lists. For `all` there are none."""
        return self.devices.split(",") if self.devices and self.devices != "all" else []

    @property
    def dimensions(self) -> tuple[int, int] | None:
        if self.size is None:
            return None
        width, height = self.size.split("x")
        return int(width), int(height)
