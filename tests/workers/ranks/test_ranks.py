"""Real processes on gloo, over loopback. Each world runs its scenarios once, for several tests."""

import json
import multiprocessing
import os
import subprocess
import sys

import pytest
import rank_scenarios
import torch
from helpers import ROOT, assert_same, batch_sizes, draw, free_port, rank_environments, slow

LOSSES = {2: "main_rank_dies", 3: "last_rank_hangs", 4: "last_rank_dies"}
EVERYWHERE = ["shares", "one_step_rounds", "no_seed", "controlnet", "two_calls", "speculated"]
SCENARIOS = {
    2: [*EVERYWHERE, "automatic", "mismatches", "one_prompt_each", "service"],
    3: [*EVERYWHERE, "faults", "busy"],
    4: EVERYWHERE,
}


def launch(size, scenarios, folder, device="cpu", play=rank_scenarios.play):
    """Each rank's results. The rank that the world's last scenario loses saves those before it."""
    context = multiprocessing.get_context("forkserver")  # It imports diffusers once for all.
    context.set_forkserver_preload(["picard_diffusion.pipelines.parallel", "peft"])
    ranks = [
        context.Process(target=play, args=(environment, scenarios, folder, device))
        for environment in rank_environments(size)
    ]
    try:
        for rank in ranks:
            rank.start()
        for rank in ranks[:-1] if "last_rank_hangs" in scenarios else ranks:
            rank.join(timeout=240)
    finally:
        for rank in ranks:
            rank.kill()
            rank.join()
    return [torch.load(folder / f"{rank}.pt", weights_only=False) for rank in range(size)]


@pytest.fixture(scope="module")
def world(tmp_path_factory):
    worlds = {}

    def results(size, scenario):
        if size not in worlds:
            folder = tmp_path_factory.mktemp("ranks")
            worlds[size] = launch(size, [*SCENARIOS[size], LOSSES[size]], folder)
        return [rank.get(scenario) for rank in worlds[size]]

    return results


every_size = pytest.mark.parametrize("size", [2, slow(3), slow(4)])


def assert_all_equal(images, expected):
    assert all(torch.equal(image, images[0]) for image in images)
    assert_same(images[0], expected)


@every_size
def test_each_rank_does_its_share_and_returns_the_same_image(world, size):
    images, reports, sizes, pickles, sent, joined = zip(*world(size, "shares"), strict=True)
    alone = rank_scenarios.bundled()
    with batch_sizes(alone.unet) as rows:
        assert_all_equal(images, draw(alone).images)  # Though each rank had another seed.
    assert all(joined)
    assert all(report == reports[0] and report.ranks == size for report in reports)
    for rank, done in enumerate(sizes):
        assert done == [share for n in rows if (share := len(range(rank, n, size)))]

    # The layout of a call for each, the output and the report; from a worker, its greeting.
    # Nothing for a round.
    assert pickles == (size - 1 + 2, *[1] * (size - 1))
    assert reports[0].messages == sum(sent) - 2 * (size - 1)  # All but a greeting and the result.
    assert reports[0].messages <= 2 * (size - 1) * reports[0].rounds


@every_size
def test_a_guidance_pair_uses_two_ranks_and_the_rest_idle(world, size):
    images, sizes = zip(*world(size, "one_step_rounds"), strict=True)
    assert list(sizes) == [[1] * 4] * 2 + [[]] * (size - 2)
    assert_all_equal(images, rank_scenarios.one_step_rounds()[0])


@every_size
@pytest.mark.parametrize("scenario", ["no_seed", "controlnet"])
def test_the_single_process_image(world, size, scenario):
    assert_all_equal(world(size, scenario), getattr(rank_scenarios, scenario)())


@every_size
def test_a_pipeline_with_two_calls_a_step(world, size):
    images, reports, rows = zip(*world(size, "two_calls"), strict=True)
    expected, alone, _ = rank_scenarios.two_calls()
    assert_all_equal(images, expected)
    assert all(report.ranks == size and report.wavefront == alone.wavefront for report in reports)
    assert min(rows) >= 6 * alone.evaluations / size  # Of eight rows a step.


@every_size
def test_a_hand_written_loop(world, size):
    values, reports, calls, plain = zip(*world(size, "speculated"), strict=True)
    assert all(torch.equal(value, values[0]) for value in values)
    assert_same(values[0], plain[0], 2e-3)
    assert reports[0].ranks == size
    assert reports[0].rounds <= 9
    assert min(calls) >= 5


@every_size
def test_threads_give_the_image_of_as_many_ranks(world, size):
    image, report, *_ = world(size, "shares")[0]
    output = draw(rank_scenarios.bundled(devices=["cpu"] * size))
    assert_same(output.images, image, 1e-5)
    assert output.report.wavefront == report.wavefront


def test_ranks_agree_on_the_automatic_window(world):
    (image, report), (other_image, other_report) = world(2, "automatic")
    assert report == other_report
    expected = draw(rank_scenarios.bundled(window=report.window), steps=10).images
    assert_all_equal([image, other_image], expected)


def test_different_requests_are_an_error_on_every_rank(world):
    for errors in world(2, "mismatches"):
        for error, cause in zip(
            errors, ["prompt", "width", "prompt_embeds", "adapters"], strict=True
        ):
            assert isinstance(error, ValueError)
            assert cause in str(error)
            assert "distributed=False" in str(error)


def test_splitting_can_be_turned_off(world):
    for rank, (image, ranks) in enumerate(world(2, "one_prompt_each")):
        assert ranks == 1
        assert_same(image, draw(rank_scenarios.bundled(), seed=rank, steps=4).images)


@pytest.mark.slow
def test_an_error_on_one_rank_reaches_all_and_they_carry_on(world):
    errors, images = zip(*world(3, "faults"), strict=True)
    for rank, (bad_request, on_main, on_worker) in enumerate(errors):
        assert isinstance(bad_request, ValueError)
        assert (
            "Rank 0 raised ZeroDivision" in str(on_main)
            if rank
            else type(on_main) is ZeroDivisionError
        )
        assert "Rank 1 raised ZeroDivision" in str(on_worker)
    assert_all_equal(images, draw(rank_scenarios.bundled()).images)


@pytest.mark.slow
def test_a_rank_that_is_busy_for_longer_than_the_timeout_is_not_lost(world):
    assert_all_equal(world(3, "busy"), draw(rank_scenarios.bundled(), steps=6).images)


def test_workers_outlast_idling_and_a_bad_request(world):
    ((error, image), _), (nothing, rows) = world(2, "service")
    assert isinstance(error, ValueError)
    assert_same(image, draw(rank_scenarios.bundled()).images)
    assert nothing == []
    assert rows >= 20


@pytest.mark.parametrize(
    ("size", "message"),
    [(2, "Rank 0 is gone"), slow(3, "Rank 2 did not answer within 3 s"), slow(4, "Rank 3 is gone")],
)
def test_a_lost_rank_is_named_by_all_the_others(world, size, message):
    survivors = list(filter(None, world(size, LOSSES[size])))
    assert len(survivors) == size - 1
    for errors in survivors:  # In that request, and in the next.
        assert all(isinstance(e, ConnectionError) and message in str(e) for e in errors)


@pytest.mark.slow
@pytest.mark.parametrize("size", [2, 8])
def test_a_worker_killed_in_mid_round(size, tmp_path):
    *survivors, _ = launch(size, ["no_seed", "last_rank_dies"], tmp_path)
    for results in survivors:
        assert all(f"Rank {size - 1} is gone" in str(e) for e in results["last_rank_dies"])


TORCHRUN = "torch.distributed.run --master-addr 127.0.0.1 --master-port {port} "
LAUNCHERS = {
    "two nodes": [TORCHRUN + f"--nnodes 2 --node-rank {n} --nproc-per-node 1" for n in (0, 1)],
    "torchrun": [TORCHRUN + "--nproc-per-node 2"],
    "accelerate": [
        "accelerate.commands.launch --multi_gpu --num_processes 2 "
        "--main_process_ip 127.0.0.1 --main_process_port {port}"
    ],
}


@pytest.mark.slow
@pytest.mark.parametrize("name", LAUNCHERS)
def test_the_command_line_under_a_launcher(name, tmp_path):
    command = [ROOT / "scripts/generate.py", "a bag", "--window=4", "--steps=8", "--json"]
    command += ["--device=cpu", "-o", f"{tmp_path}/out/"]
    port, loopback = free_port(), rank_environments(1)[0]["GLOO_SOCKET_IFNAME"]
    nodes = [
        subprocess.Popen(
            [sys.executable, "-m", *launcher.format(port=port).split(), *command],
            env=os.environ | {"GLOO_SOCKET_IFNAME": loopback},
            stdout=subprocess.PIPE,
        )
        for launcher in LAUNCHERS[name]
    ]
    try:
        printed = b"".join(node.communicate(timeout=240)[0] for node in nodes)
    finally:
        for node in nodes:
            node.terminate()
    assert [node.returncode for node in nodes] == [0] * len(nodes)
    assert json.loads(printed)["ranks"] == 2
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["image-0001.png"]


@pytest.mark.cuda
@pytest.mark.skipif(torch.cuda.device_count() < 2, reason="needs two GPUs")
@pytest.mark.parametrize("setup", [[], ["own_nccl_group"]], ids=["accelerate", "by hand"])
def test_two_gpus_under_nccl(setup, tmp_path):
    ranks = launch(2, [*setup, "shares", "whereabouts"], tmp_path, "cuda")
    first, second = (rank["shares"] for rank in ranks)
    assert [rank["whereabouts"] for rank in ranks] == ["cuda:0", "cuda:1"]
    assert first[1].ranks == 2
    assert torch.equal(first[0], second[0])
    assert_same(first[0], draw(rank_scenarios.bundled()).images, 0.02)
