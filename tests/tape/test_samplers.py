"""Hand-written samplers against their plain runs. Each gains, or is told why not."""

import gc

import numpy as np
import pytest
import samplers
import simulated
import torch
from helpers import seeded
from loops import Denoiser, checked_run
from samplers import FORESEEN, SIGMAS, STEPS, UNFORESEEN

from picard_diffusion import speculate

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def run(loop, network=None, **settings):
    return checked_run(loop, network, 0.01 if "fidelity" in settings else 3e-3, **settings).report


@pytest.mark.parametrize("name", FORESEEN)
def test_a_sampler_gains(name):
    report = run(FORESEEN[name])
    is_noisy = name in ("with_global_noise", "Euler a")
    assert report.steps == STEPS
    assert report.rounds <= (14 if is_noisy else 12 if name == "linear_multistep" else 10)


@pytest.mark.parametrize("name", ["by_tolist", "by_a_range_with_numpy", "in_place", "DPM++"])
def test_a_sampler_skips_steps(name):
    assert run(FORESEEN[name], window=1, fidelity="close").rounds <= 18


@pytest.mark.parametrize("settings", [{}, {"window": 1, "fidelity": "close"}], ids=str)
@pytest.mark.parametrize("loop", UNFORESEEN)
def test_one_that_cannot_be_foreseen_is_right_and_is_told_what_to_change(loop, settings):
    with pytest.warns(RuntimeWarning, match=UNFORESEEN[loop]) as said:
        assert run(loop, **settings).evaluations <= 2 * STEPS
    assert len(said) == 1


class Counted(torch.nn.Module):
    """Has an embedding for each step, and none beyond."""

    def __init__(self):
        super().__init__()
        self.table = torch.nn.Embedding.from_pretrained(torch.linspace(0, 1, STEPS)[:, None])

    def forward(self, x, step):
        return x.roll(1, 1).tanh() + self.table(step)


def counting_up(device="cpu"):
    def loop(network):
        x = torch.randn(1, 16, generator=seeded()).to(device)
        for step in range(STEPS):
            x = x - network(x, torch.full((1,), step, device=device)) / STEPS
        return x

    return loop


def test_a_call_past_an_unseen_end_does_no_harm():
    assert run(counting_up(), Counted()).rounds <= 12


def test_on_a_gpu_an_unseen_end_must_be_given():
    with simulated.gpu():
        loop, network = counting_up("cuda"), Counted().to("cuda")
        with pytest.warns(RuntimeWarning, match="pass steps= to speculate"):
            assert run(loop, network).rounds == STEPS
        report = run(loop, network, steps=STEPS)
    assert report.rounds <= 9
    assert max(steps[-1] for steps in report.wavefront) == STEPS - 1


def test_a_count_that_falls_never_turns_negative():
    def loop(network):
        x = torch.randn(1, 16, generator=seeded())
        for step in reversed(range(STEPS)):
            x = x - network(x, torch.LongTensor([step])) / STEPS
        return x

    report = run(loop, Counted())
    assert (report.rounds <= 9, report.wavefront[-1][-1]) == (True, STEPS - 1)


@pytest.mark.parametrize("steps", [0, 2.5, "24"])
def test_bad_steps_are_named(steps):
    with pytest.raises(ValueError, match="steps must be"):
        speculate(samplers.by_an_index, Denoiser(), steps=steps)


@pytest.mark.parametrize("fullgraph", [False, True])
def test_a_compiled_update_runs_as_it_would(fullgraph):
    update = torch.compile(
        lambda x, y, r: x + r * (x - y), backend="aot_eager", fullgraph=fullgraph
    )

    def loop(network):
        x = samplers.start()
        for i in range(STEPS):
            x = update(x, network(x, SIGMAS[i]), SIGMAS[i + 1] / SIGMAS[i] - 1)
        return x

    assert run(loop).rounds <= 10


def test_the_tape_holds_no_intermediate_tensor():
    def loop(network):
        x = samplers.start()
        for i in range(STEPS):
            wide = (x - network(x, SIGMAS[i]))[:, :, None].repeat(1, 1, 77)
            x, wide = x + (SIGMAS[i + 1] / SIGMAS[i] - 1) * wide.mean(2), None
            if i % 6 == 5:
                held.extend(
                    t for t in gc.get_objects() if type(t) is torch.Tensor and t.shape[2:] == (77,)
                )
        return x

    held = []
    assert (run(loop).rounds <= 10, held) == (True, [])


def test_a_mode_that_the_loop_enters_around_its_call_keeps_its_place():
    def loop(network):
        def call(x, sigma):
            with torch.device("cpu"):
                return network(x, sigma)

        return samplers.by_an_index(call)

    assert run(loop).rounds <= 10
    assert torch.overrides._get_current_function_mode_stack() == []


def with_gradients(x, i):
    with torch.enable_grad():
        x = x.detach().requires_grad_()
        return 1e-3 * torch.autograd.grad(x.sin().sum(), x)[0]


ODDITIES = {
    "sparse": lambda x, i: torch.sparse.mm(torch.eye(2).to_sparse(), x) / 99,
    "nested": lambda x, i: torch.nested.nested_tensor([x[0], x[1, :3]]).unbind()[0] / 99,
    "vmap": lambda x, i: torch.vmap(torch.sin)(x) / 99,
    "complex": lambda x, i: torch.fft.ifft(torch.fft.fft(x) * complex(0.01, i / 1e4)).real,
    "empty": lambda x, i: torch.cat([x[:0], torch.empty(0, 16), x]) / 99,
    "meta": lambda x, i: torch.ones(9, device="meta")[i % 9].numel() / 99,
    "infinite": lambda x, i: x.clamp(max=9 if i % 2 else torch.inf) / 99,
    "int, then float": lambda x, i: x * (0 if i < 5 else 1 / (99 + i)),
    "numpy's scalars": lambda x, i: x.roll(int(np.int64(1)), 1) * np.float32(1 / (99 + i)),
    "a mask": lambda x, i: x[x > 0].sum() / 9999,
    "a count of rows": lambda x, i: torch.stack([x] * (1 + i)).mean(0) / 99,
    "gradients": with_gradients,
}


@pytest.mark.parametrize("name", ODDITIES)
@pytest.mark.filterwarnings("ignore::UserWarning", "ignore:Sampl")
def test_no_operation_breaks_the_tape(name):
    def loop(network):
        x = samplers.start() + ODDITIES[name](samplers.start(), 0)
        for i in range(STEPS):
            x = x + (SIGMAS[i + 1] / SIGMAS[i] - 1) * (x - network(x, SIGMAS[i]))
            x = x + ODDITIES[name](x, i) / 10
        return x

    assert run(loop).steps == STEPS
