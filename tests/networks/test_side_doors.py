"""A network that learns the step by a side door gives the stock result."""

import contextlib
import threading
import types
import warnings

import pytest
import torch
import zoo
from diffusers import StableDiffusionPipeline
from diffusers.models.attention_processor import AttnProcessor2_0
from doors import DOORS, a_context_variable, a_packages_global, a_thread_local, the_environment
from helpers import assert_same, draw, psnr, quiet, seeded, slow, use

from picard_diffusion import DEMO_MODEL, parallelize, speculate
from picard_diffusion.engine.scout import Scout
from picard_diffusion.networks.watch import NetworkWatch

STEPS = 24
BOTH = [{"window": 4}, {"window": 1, "fidelity": "close"}]

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.fixture(autouse=True)
def another_thread():
    """With a second thread, a change that follows a round need not be the network's."""
    done = threading.Event()
    (thread := threading.Thread(target=done.wait)).start()
    yield
    done.set()
    thread.join()


def loop_with(tell):
    def loop(network):
        x = torch.randn(2, 16, generator=seeded())
        for step in range(STEPS):
            tell(step)
            x = x - network(x, torch.full((2,), step / STEPS)) / STEPS
        return x

    return loop


def field(x, t):
    return torch.tanh(x.roll(1, 1)) + t[:, None]


@pytest.mark.parametrize("settings", BOTH, ids=["same", "close"])
@pytest.mark.parametrize("door", DOORS)
def test_two_switches_in_mid_run_keep_the_value_and_the_gain(door, settings, monkeypatch):
    write, read = door(monkeypatch)
    loop = loop_with(lambda step: write((step >= 10) + (step >= 12)))

    def network(x, t):
        return field(x, t) + 3 * read()

    result = speculate(loop, network, **settings)
    assert_same(result.value, loop(network), 5e-3)
    assert result.report.rounds <= (13 if settings["window"] > 1 else 20)


@pytest.mark.parametrize("settings", BOTH, ids=["same", "close"])
def test_the_value_would_be_off_if_nobody_looked(settings, monkeypatch):
    write, read = a_packages_global(monkeypatch)
    loop = loop_with(lambda step: write((step >= 10) + (step >= 12)))

    def network(x, t):
        return field(x, t) + 3 * read()

    monkeypatch.setattr(NetworkWatch, "changed", lambda watch: False)
    with heard():
        value = speculate(loop, network, **settings).value
    assert (value - loop(network)).norm() > 1e-2 * value.norm()


def test_a_switch_to_code_that_mixes_rows(monkeypatch):
    write, read = a_packages_global(monkeypatch)
    loop = loop_with(lambda step: write(int(step >= 7)))

    def network(x, t):
        return field(x, t) + (3 * t.mean() if read() else 0)

    assert_same(speculate(loop, network, window=4).value, loop(network), 5e-3)


@pytest.mark.parametrize("door", [a_packages_global, a_context_variable, a_thread_local])
def test_on_several_devices(door, monkeypatch):
    class Network(torch.nn.Linear):
        def forward(self, x, t):
            return field(super().forward(x), t) + 3 * read()

    (write, read), network = door(monkeypatch), Network(16, 16).requires_grad_(False)
    loop = loop_with(lambda step: write(1 + (step >= 10) + (step >= 12)))
    with heard() as said:
        value = speculate(loop, network, devices=["cpu"] * 4, window=4).value
    assert_same(value, loop(network), 5e-3)
    assert all(text.startswith("Sampling sequentially") for text in said)


def test_a_flag_that_another_thread_sets_during_a_replay_is_not_lost(stock, monkeypatch):
    job, run, steps = types.SimpleNamespace(is_cancelled=False), Scout.calls, []

    def poll(layer, inputs):
        if job.is_cancelled:
            raise InterruptedError

    def press_and_run(*given):
        if steps == [0]:
            (button := threading.Thread(target=setattr, args=(job, "is_cancelled", True))).start()
            button.join()
        return run(*given)

    def on_step(pipe, step, t, tensors):
        steps.append(step)
        return tensors

    monkeypatch.setattr(Scout, "calls", press_and_run)
    stock.unet.register_forward_pre_hook(poll)
    with pytest.raises(InterruptedError):
        draw(parallelize(stock, window=4), steps=6, callback_on_step_end=on_step)


class Telling(StableDiffusionPipeline):
    """Tells the step for the length of each call, as a serving engine does."""

    @torch.no_grad()
    def __call__(self, tell):
        self.scheduler.set_timesteps(STEPS)
        text = torch.cat(self.encode_prompt("a red sneaker", "cpu", 1, True)[::-1])
        x = torch.randn(1, 4, 8, 8, generator=seeded())
        for step, t in enumerate(self.scheduler.timesteps):
            tell(step)
            try:
                blank, prompted = self.unet(torch.cat([x, x]), t, text).sample.chunk(2)
            finally:
                tell(0)
            x = self.scheduler.step(blank + 5 * (prompted - blank), t, x).prev_sample
        return self.vae.decode(x / self.vae.config.scaling_factor).sample / 2 + 0.5


class Late(AttnProcessor2_0):
    """Self-attention is off once `is_late()`."""

    def __init__(self, is_late):
        self.is_late = is_late

    def __call__(self, attn, hidden_states, encoder_hidden_states=None, **more):
        output = super().__call__(attn, hidden_states, encoder_hidden_states, **more)
        return 0 * output if encoder_hidden_states is None and self.is_late() else output


@contextlib.contextmanager
def heard():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        said = []
        yield said
    said += (str(one.message) for one in caught if one.category is RuntimeWarning)


@pytest.mark.parametrize(
    ("door", "first", "settings"),
    [
        (a_packages_global, 3, BOTH[0]),
        (a_context_variable, 8, BOTH[1]),
        slow(a_context_variable, 3, BOTH[0]),
        slow(a_thread_local, 7, BOTH[0]),
        slow(the_environment, 4, {"window": 4, "fidelity": "close"}),
    ],
)
def test_attention_that_is_told_each_step(door, first, settings, monkeypatch):
    write, read = door(monkeypatch)
    pipe = quiet(Telling.from_pretrained(DEMO_MODEL))
    pipe.unet.set_attn_processor(Late(lambda: read() >= first))
    with heard() as said:
        image = parallelize(pipe, **settings)(write)
    assert psnr(image, pipe(write)) > 70
    assert len(said) == 1
    assert f"at every step (it sets {DOORS[door]})" in said[0]


@pytest.mark.parametrize(
    ("holds_source", "settings"),
    [(False, BOTH[0]), slow(True, BOTH[0]), slow(True, BOTH[1]), slow(False, BOTH[1])],
)
def test_attention_that_asks_a_stock_loops_scheduler(stock, holds_source, settings):
    def is_late():
        return (asked.scheduler.step_index or 0) >= 3

    asked = use(stock, "EulerDiscrete")
    stock.unet.set_attn_processor(Late(is_late))
    expected, fast = draw(stock, steps=12).images, parallelize(stock, **settings)
    asked = stock if holds_source else fast
    with pytest.warns(RuntimeWarning, match="every step.*EulerDiscreteScheduler._step_index"):
        assert psnr(draw(fast, steps=12).images, expected) > 70


def test_a_controlnet_that_is_told_the_step(monkeypatch):
    def on_step(pipe, step, t, tensors):
        write(step)
        return tensors

    def sample(pipe):
        write(0)
        more = {"num_inference_steps": 6, "generator": seeded(), "output_type": "pt"}
        return pipe(**arguments | more, callback_on_step_end=on_step).images

    write, read = a_packages_global(monkeypatch)
    pipe, arguments = zoo.build("StableDiffusionControlNetPipeline")
    pipe.controlnet.conv_in.register_forward_hook(lambda _, __, output: output * (1 + read()))
    with pytest.warns(RuntimeWarning, match="sets step_holder.step, which controlnet reads.$"):
        assert_same(sample(parallelize(pipe, window=4, tolerance=0)), sample(pipe))


def test_a_cache_that_a_switch_turns_on_is_refused(monkeypatch):
    class Reusing(AttnProcessor2_0):
        def __call__(self, *args, **kwargs):
            output = super().__call__(*args, **kwargs)
            if read():
                output = self.last = (output + getattr(self, "last", output).mean()) / 2
            return output

    write, read = a_packages_global(monkeypatch)
    pipe = quiet(Telling.from_pretrained(DEMO_MODEL))
    pipe.unet.set_attn_processor(Reusing())
    with pytest.raises(ValueError, match="Reusing: the network keeps tensors"):
        parallelize(pipe, window=4)(lambda step: write(int(step >= 6)))
