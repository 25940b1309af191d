"""Networks that are compiled with `mode="reduce-overhead"`, whose outputs do not last."""

import functools
from unittest import mock

import pytest
import simulated
import torch
from helpers import assert_same
from torch._inductor.cudagraph_trees import MarkStepBox

from picard_diffusion.objects.flat import Flat
from picard_diffusion.workers.arguments import Arguments, HelperCall, Link, MainCall
from picard_diffusion.workers.batch import Batch
from picard_diffusion.workers.evaluation import Networks
from picard_diffusion.workers.ranks.runner import Failure, SplitRunner, work
from picard_diffusion.workers.ranks.wire import Unpacker, pack

ROUNDS = 4  # A graph is warmed up, recorded, and then replayed.


@pytest.fixture
def graphed(gpu, request, monkeypatch):
    """Compiles a function, in a process that has marked no step yet."""
    monkeypatch.setattr(MarkStepBox, "mark_step_counter", 0)
    if request.node.get_closest_marker("cuda") is None:
        yield simulated.Graphs().compile
    else:
        yield functools.partial(torch.compile, mode="reduce-overhead")
        torch.compiler.reset()


def control(x):
    return x.sin()


def denoise(x, residual):
    return x.cos() + residual


def on_a_worker(networks, calls, before_each=lambda: None):
    """The answers of a worker that gets a call in each round, and has marked no step of its own."""
    device, to_worker = torch.device("cuda", 0), mock.Mock(peer=1)
    to_worker.receive.return_value = pack([])
    runner = SplitRunner(lambda _: [], mock.Mock(links=[to_worker]), 1, device, 60)
    for call in calls:
        before_each()
        runner.run([[], [Batch.whole(call)]])
    MarkStepBox.mark_step_counter = 0
    to_main, shares = mock.Mock(), [sent.args[0] for sent in to_worker.post.call_args_list]
    to_main.receive.side_effect = [*shares, pack(Failure.of(ValueError("The end."), 0))]
    with pytest.raises(ValueError, match="The end"):
        work(Networks(networks), to_main, 1, device, 60, 60)
    replies = [Unpacker(device)(sent.args[0]) for sent in to_main.post.call_args_list]
    assert not [reply for reply in replies if isinstance(reply, Failure)]
    return [answer for [[(_, [answer])]] in replies]


def samples():
    return [torch.linspace(0, k + 1, 8, device="cuda").view(2, 4) for k in range(ROUNDS)]


def test_a_controlnets_residuals_outlast_the_next_graph(graphed):
    def call(x):
        main, helpers = MainCall("unet", None, (x, None), {}), [HelperCall("controlnet", (x,), {})]
        return Flat.of(Arguments(main, helpers, [Link(leaf=3, helper=0, output=0)]))

    networks = {"unet": graphed(denoise), "controlnet": graphed(control)}
    for x, answer in zip(samples(), on_a_worker(networks, map(call, samples())), strict=True):
        assert_same(answer, denoise(x, control(x)))
    assert MarkStepBox.mark_step_counter == 0  # A mark would change the rules for all other code.


def test_a_worker_marks_steps_if_the_loop_does(graphed):
    """As a network needs whose blocks are compiled one by one."""
    first, second = graphed(control), graphed(denoise)
    calls = [Flat.of(Arguments(MainCall("unet", None, (x,), {}))) for x in samples()]
    networks = {"unet": lambda x: second(x, first(x))}
    answers = on_a_worker(networks, calls, torch.compiler.cudagraph_mark_step_begin)
    for x, answer in zip(samples(), answers, strict=True):
        assert_same(answer, denoise(x, control(x)))
