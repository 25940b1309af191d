"""The main cases on "cuda", which is simulated where there is none, and the waits for it."""

from collections import Counter

import pytest
import simulated
import tiny
import torch
import zoo
from benchmarks.panel import PANEL
from helpers import assert_same, draw, psnr, seeded, slow, use

from picard_diffusion import langevin, parallelize, speculate
from picard_diffusion.objects.trees import map_tensors
from picard_diffusion.workers.ranks.results import put_together, take_apart
from picard_diffusion.workers.ranks.wire import Packer, Unpacker, to_bytes

SD, XL = "StableDiffusion", "StableDiffusionXL"
SKIP_LAYERS = {"skip_guidance_layers": [0], "skip_layer_guidance_stop": 0.6}
ROUNDING = 5e-3  # A real GPU convolves in TF32.


def on_gpu(*shape):
    return torch.ones(shape, device="cuda")


@pytest.mark.parametrize(
    "fault",
    [
        lambda: on_gpu(2) + torch.ones(2),
        lambda: torch.ones(2) * on_gpu(),
        lambda: torch.cat([on_gpu(2)[:1], torch.ones(1)]),
        lambda: torch.ones(2)[on_gpu(1).long()],
        lambda: torch.nn.Linear(2, 2).to("cuda")(torch.ones(2)),
        lambda: on_gpu(2).numpy(),
        lambda: torch.randn(2, device="cuda", generator=seeded()),
        lambda: torch.randn(2, generator=torch.Generator("cuda")),
    ],
)
def test_the_device_keeps_cudas_rules(gpu, fault):
    assert (on_gpu(2) * torch.tensor(2.0)).device.type == "cuda"
    with pytest.raises((RuntimeError, TypeError), match=r"device|CPU"):
        fault()


@pytest.mark.parametrize(
    ("name", "scheduler", "stream", "extra"),
    [
        *((SD, "DDIM", stream, {"eta": 1.0}) for stream in ("cpu", "cuda", None)),
        *(slow(SD, "KDPM2AncestralDiscrete", stream, {}) for stream in ("cuda", None)),
        (SD, "Picard", "cuda", {}),
        slow(SD, "PNDM", "cuda", {}),
        (SD, "UniPCMultistep", "cuda", {"guidance_rescale": 0.7}),
        slow(f"{SD}Img2Img", "DDIM", "cuda", {}),
        slow(f"{SD}Img2Img", "DDPM", "cpu", {}),
        (f"{SD}Inpaint", "DDPM", "cuda", {}),
        (f"{XL}ControlNetInpaint", "EulerAncestralDiscrete", "cuda", {"guess_mode": True}),
        slow(f"{SD}3", None, "cuda", {}),
        (f"{SD}3", None, "cuda", SKIP_LAYERS | {"num_inference_steps": 16}),
        ("Flux", None, "cuda", {}),
        ("DDPM", None, None, {}),
    ],
)
@pytest.mark.filterwarnings("error:Sampl")
def test_the_stock_image_and_random_state(gpu, name, scheduler, stream, extra):
    pipe, arguments = tiny.build(name)
    pipe = (use(pipe, scheduler) if scheduler else pipe).to(gpu)
    arguments = map_tensors(lambda x: x.to(gpu), arguments | extra)

    def run(pipe):
        torch.manual_seed(5)
        generator = stream and torch.Generator(stream).manual_seed(0)
        output = pipe(**arguments, generator=generator)
        return output, torch.rand(4, generator=generator, device=stream or gpu)

    (expected, next_draw), (output, our_next_draw) = map(run, [pipe, parallelize(pipe, window=4)])
    assert_same(output.images, expected.images, 0.02)
    assert torch.equal(our_next_draw, next_draw)
    assert output.report.rounds <= 2 / 3 * output.report.steps


@pytest.mark.parametrize("options", [{"window": 1}, {"window": "auto"}, {"depth": 8}], ids=str)
def test_other_settings(gpu, options):
    pipe, arguments = tiny.build(SD)
    use(pipe, "Picard").to(gpu)
    outputs = [
        one(**arguments | {"num_inference_steps": 6}, generator=torch.Generator(gpu).manual_seed(0))
        for one in (pipe, parallelize(pipe, tolerance=1e-4, **options))
    ]
    assert_same(outputs[1].images, outputs[0].images, ROUNDING)


@pytest.mark.parametrize("name", ["WanImageToVideoPipeline", "QwenImagePipeline"])
def test_other_families(gpu, name):
    pipe, arguments = zoo.build(name)
    arguments = map_tensors(lambda x: x.to(gpu), arguments) | {"output_type": "latent"}
    expected, output = (
        one(**arguments | {"num_inference_steps": 8}, generator=torch.Generator(gpu).manual_seed(0))
        for one in (pipe.to(gpu), parallelize(pipe, window=4))
    )
    assert_same(output[0], expected[0], 0.02)
    assert output.report.rounds <= 6


def test_a_loop_on_the_devices_global_stream(gpu):
    network = torch.nn.Linear(8, 8).to(gpu).requires_grad_(False)

    def loop(network):
        x = torch.randn(2, 8, device=gpu)
        for _ in range(24):
            x = x - 0.05 * network(x) + 0.1 * torch.randn(2, 8, device=gpu)
        return x

    torch.manual_seed(0)
    expected, next_draw = loop(network), torch.rand(4, device=gpu)
    torch.manual_seed(0)
    result = speculate(loop, network, window=4)
    assert torch.equal(torch.rand(4, device=gpu), next_draw)
    assert_same(result.value, expected, ROUNDING)
    assert result.report.rounds <= 12


@pytest.mark.parametrize("stream", ["cpu", "cuda"])
def test_langevin_moments(gpu, stream):
    generator = torch.Generator(stream).manual_seed(0)
    start = torch.zeros(2000, 2, device=gpu)
    result = langevin.sample(lambda x: x - 3, start, step_size=0.1, steps=80, generator=generator)
    assert result.sample.device == start.device
    assert result.sample.mean().item() == pytest.approx(3, abs=0.07)
    assert result.sample.var().item() == pytest.approx(1 / 0.95, abs=0.1)


def test_a_posterior(gpu):
    mean, scale = torch.tensor([[3.0, -1.0], [0.1, 10.0]], device=gpu)
    fit = langevin.posterior(
        lambda x: -((x - mean) / scale).square().sum() / 2,
        torch.zeros(4, 2, device=gpu),
        generator=torch.Generator(gpu).manual_seed(0),
    )
    assert fit.draws.device == mean.device
    assert ((fit.draws.mean((0, 1)) - mean).abs() < 0.1 * scale).all()


def test_a_result_lands_on_the_receivers_device():
    with simulated.gpu(count=2):
        sent = {"latents": on_gpu(2, 3).cumsum(1).T, "step": torch.tensor(3), "none": on_gpu(0)}
        got = put_together([x.clone() for x in take_apart(sent)], torch.device("cuda", 1))
        assert [str(x.device) for x in got.values()] == ["cuda:1", "cpu", "cuda:1"]
        assert all(torch.equal(got[name].cpu(), sent[name].cpu()) for name in sent)


def test_shares_leave_the_device_in_one_read_and_land_on_the_receivers():
    with simulated.gpu() as waits:
        messages = [("share", on_gpu(2, 3) * k, on_gpu(2).half(), torch.arange(k)) for k in (1, 2)]
        packed = to_bytes([Packer().parcel(message) for message in messages])
        assert [wait.kind for wait in waits] == ["read"]
        _, *tensors = Unpacker(torch.device("cuda"))(packed[1])
        assert [tensor.device.type for tensor in tensors] == ["cuda", "cuda", "cpu"]
        assert all(map(torch.equal, tensors, messages[1][1:]))


@pytest.mark.parametrize(("model", "scheduler"), [("bundled", "DDIM"), ("flow", "flow Euler")])
def test_few_waits_and_the_rounds_of_the_cpu(model, scheduler):
    member = PANEL[model]
    stock = member.load(scheduler).to("cpu")
    on_cpu = parallelize(stock, window=8)(**member.arguments([0], 40, 3))
    with simulated.gpu() as waits:
        output = parallelize(stock.to("cuda"), window=8)(**member.arguments([0], 40, 3))
        ours = Counter(wait.kind for wait in waits if wait.module.startswith("picard_diffusion"))
        assert psnr(output.images.cpu(), on_cpu.images) > 70
    assert output.report == on_cpu.report
    # One for a real step and two for a round. The rest find the latents and judge stability.
    report = output.report
    assert report.steps <= ours["read"] <= report.steps + 2 * report.rounds + 13
    assert ours["upload"] <= 1


@pytest.mark.parametrize("fidelity", ["same", "close"])
@pytest.mark.parametrize("changes", [(), (13,), (5, 11, 12, 20)], ids=str)
def test_conditioning_that_changes_on_the_device_is_foreseen_as_on_the_cpu(changes, fidelity):
    def network(x, t, prompt):
        return (x * t + prompt).tanh()

    def run(device):
        def loop(network):
            x, prompt = torch.linspace(-2, 2, 64).view(1, 64).to(device), torch.zeros(1, 64)
            jumps = torch.tensor([0.3 * (step in changes) for step in range(28)]).to(device)
            for step, t in enumerate(torch.linspace(1, 0.1, 28).to(device)):
                prompt = prompt.to(device) + jumps[step]
                x = x - network(x, t[None], prompt).lerp(network(x, t[None], prompt + 1), 2.0) / 28
            return x

        return speculate(loop, network, window=4, fidelity=fidelity)

    expected = run("cpu")
    with simulated.gpu():
        result = run("cuda")
        assert_same(result.value.cpu(), expected.value)
    assert result.report == expected.report
    assert result.report.rounds <= 16


@pytest.mark.parametrize(
    "settings", [{"tolerance": 0.01}, {"window": "auto"}, {"depth": 3}], ids=str
)
@pytest.mark.filterwarnings("ignore:depth")
def test_a_device_without_float64(settings):
    pipe, arguments = tiny.build(SD)
    fast = parallelize(use(pipe, "Picard"), **{"window": 4} | settings)
    expected = fast(**arguments, generator=seeded()).images
    with simulated.gpu(has_float64=False):
        with pytest.raises(TypeError, match="float64"):
            on_gpu(2).double()
        assert_same(fast.to("cuda")(**arguments, generator=seeded()).images.cpu(), expected, 0.01)


def test_a_callback_may_still_move_the_latents(gpu, stock):
    def nudge(pipe, step, timestep, tensors):
        return {"latents": tensors["latents"] + 0.3 * (step == 5)}

    stock.to(gpu)
    expected, output = (
        draw(pipe, steps=10, callback_on_step_end=nudge)
        for pipe in (stock, parallelize(stock, window=8))
    )
    assert psnr(output.images, expected.images) > 45


def test_nan_is_named_by_its_step(gpu):
    pipe, arguments = tiny.build(SD)

    def spoil(_, args, kwargs, output):
        return (output[0] / (args[1] > 600).view(-1, 1, 1, 1),)

    pipe.to(gpu).unet.register_forward_hook(spoil, with_kwargs=True)
    with pytest.raises(FloatingPointError, match="step 3 of 8"):
        parallelize(pipe, window=4)(**arguments)
