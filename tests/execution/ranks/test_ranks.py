"""Real processes on gloo, over loopback. Each world runs its scenarios once, for several tests."""

import json
import os
import subprocess
import sys

import pytest
import rank_scenarios
import torch
from helpers import ROOT, assert_same, batch_sizes, draw, free_port, rank_environments

LOSSES = {2: "main_rank_dies", 3: "last_rank_hangs", 4: "last_rank_dies"}
EVERYWHERE = ["shares", "one_step_rounds", "no_seed", "controlnet"]
SCENARIOS = {
    2: [*EVERYWHERE, "automatic", "mismatches", "one_prompt_each", "service"],
    3: [*EVERYWHERE, "faults"],
    4: EVERYWHERE,
}


def launch(size, scenarios, folder, **environment):
    """Each rank's results. The rank that the world's last scenario loses saves those before it."""
    command = [sys.executable, rank_scenarios.__file__, folder, *scenarios]
    environment |= {"PICARD_DIFFUSION_CACHE": str(folder), "PYTHONPATH": str(ROOT / "tests")}
    ranks = [subprocess.Popen(command, env=env | environment) for env in rank_environments(size)]
    try:
        for rank in ranks[:-1] if "last_rank_hangs" in scenarios else ranks:
            rank.wait(timeout=240)
    finally:
        for rank in ranks:
            rank.kill()
            rank.wait()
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


every_size = pytest.mark.parametrize("size", [2, 3, 4])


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

    assert pickles == (size - 1 + 2, *[0] * (size - 1))  # A job each; the output and the report.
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


def test_workers_outlast_idling_and_a_bad_request(world):
    ((error, image), _), (nothing, rows) = world(2, "service")
    assert isinstance(error, ValueError)
    assert_same(image, draw(rank_scenarios.bundled()).images)
    assert nothing == []
    assert rows >= 20


@pytest.mark.parametrize(
    ("size", "message"),
    [(2, "Rank 0 is gone"), (3, "Rank 2 did not answer within 3 s"), (4, "Rank 3 is gone")],
)
def test_a_lost_rank_is_named_by_all_the_others(world, size, message):
    survivors = list(filter(None, world(size, LOSSES[size])))
    assert len(survivors) == size - 1
    for errors in survivors:  # In that request, and in the next.
        assert all(isinstance(e, ConnectionError) and message in str(e) for e in errors)


@pytest.mark.parametrize("launcher", ["torchrun", "accelerate"])
def test_the_command_line_under_a_launcher(launcher, tmp_path):
    port = str(free_port())
    launch = {
        "torchrun": "torch.distributed.run --nproc-per-node 2 "
        f"--master-addr 127.0.0.1 --master-port {port}",
        "accelerate": "accelerate.commands.launch --multi_gpu --num_processes 2 "
        f"--main_process_ip 127.0.0.1 --main_process_port {port}",
    }[launcher]
    arguments = [ROOT / "scripts/generate.py", "a bag", "--window=4", "--steps=8", "--json"]
    printed = subprocess.check_output(
        [
            sys.executable,
            "-m",
            *launch.split(),
            *arguments,
            "--device=cpu",
            "-o",
            f"{tmp_path}/out/",
        ],
        env=os.environ | {"GLOO_SOCKET_IFNAME": rank_environments(1)[0]["GLOO_SOCKET_IFNAME"]},
        timeout=240,
    )
    assert json.loads(printed)["ranks"] == 2
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["image-0001.png"]


@pytest.mark.skipif(torch.cuda.device_count() < 2, reason="needs two GPUs")
def test_two_gpus_on_nccl(tmp_path):
    first, second = (rank["shares"] for rank in launch(2, ["shares"], tmp_path, TEST_DEVICE="cuda"))
    assert first[1].ranks == 2
    assert torch.equal(first[0], second[0])
    assert_same(first[0], draw(rank_scenarios.bundled()).images, 0.02)
