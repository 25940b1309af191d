"""Real processes on gloo, over loopback. Each world runs its scenarios once, for several tests."""

import gpu_scenarios
import pytest
import rank_scenarios
import split_scenarios
import torch
from helpers import assert_same, batch_sizes, draw, psnr, slow, use
from worlds import launch, worlds_of

LOSSES = {2: "main_rank_dies", 3: "last_rank_hangs", 4: "last_rank_dies"}
EVERYWHERE = ["shares", "one_step_rounds", "no_seed", "controlnet", "two_calls", "speculated"]
SCENARIOS = {
    2: [
        *("left_behind", *EVERYWHERE, "close", "video", "automatic", "mismatches"),
        *("one_prompt_each", "faults", "service", "lora_scales", "code_in_calls_and_results"),
    ],
    3: [*EVERYWHERE, "faults", "busy"],
    4: EVERYWHERE,
}

world = worlds_of({size: [*SCENARIOS[size], loss] for size, loss in LOSSES.items()})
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

    # The layout of a call goes to each worker once, and not with every round.
    assert pickles == (size - 1, *[0] * (size - 1))
    # All but a greeting, and the result's sizes, pickle and image.
    assert reports[0].messages == sum(sent) - 4 * (size - 1)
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


def test_joining_leaves_the_process_and_accelerate_as_they_were(world):
    # On a CPU, a state that is made without `cpu=True` is one of a single process.
    assert world(2, "left_behind") == [(True, "gloo", 2 if torch.cuda.is_available() else 1)] * 2


def test_ranks_stride_as_one_process_does(world, stock):
    images, reports = zip(*world(2, "close"), strict=True)
    expected, alone = rank_scenarios.close()
    assert_all_equal(images, expected)
    assert all(r.ranks == 2 and r.interpolated == alone.interpolated > 0 for r in reports)
    plain = draw(use(stock, "DDIM"), steps=30).images
    assert psnr(images[0], plain) > 35


def test_a_large_result_reaches_every_rank_without_a_copy(world):
    for is_right, copied in world(2, "video"):
        assert is_right
        assert copied < 0.5


def test_code_stays_on_its_rank_and_the_ranks_carry_on(world):
    ranks = world(2, "code_in_calls_and_results")
    for value, plain, _, error, image in ranks:
        assert_same(value, plain)
        assert isinstance(error, TypeError)
        assert "builtins:function cannot travel between ranks" in str(error)
        assert image == ranks[0][-1]
    assert any("Sampling sequentially: the network's argument" in text for text in ranks[0][2])


def test_a_service_outlasts_calls_with_a_lora_scale(world):
    (first, weaker, _, again, _, after_reset, mended), _ = world(2, "lora_scales")
    assert not torch.allclose(weaker, first, atol=1e-3)
    assert_same(again, first, 1e-6)
    assert "not what serve() gave" in str(after_reset)  # A scale of 0 does change the network.
    assert_same(mended, first, 1e-6)


def test_three_ranks_on_the_users_own_accelerator(tmp_path):
    ranks = [rank["own_accelerator"] for rank in launch(3, ["own_accelerator"], tmp_path)]
    for value, _, size, calls, gathered in ranks:
        assert_same(value, ranks[0][1], 2e-3)
        assert (size, calls, gathered) == (3, (0, 0), [0, 1, 2])


@pytest.fixture(scope="module")
def on_gpus(tmp_path_factory):
    names = ["crowded", "bare_offload", "split_on_the_other_gpu", "two_experts"]
    return launch(2, names, tmp_path_factory.mktemp("ranks"), "cuda", gpu_scenarios.play)


def test_ranks_on_rtx_40_cards_take_accelerates_device_and_start_no_nccl(on_gpus):
    for rank, results in enumerate(on_gpus):
        assert results["crowded"] == (f"cuda:{rank}", 2, "gloo", None)


def test_ranks_that_all_offload_to_a_bare_cuda_are_told(on_gpus):
    assert "Every rank offloads to cuda:0" in str(on_gpus[1]["bare_offload"])


def test_nccl_starts_for_a_split_alone_and_on_the_ranks_own_gpu(on_gpus):
    for rank, results in enumerate(on_gpus):
        asked, switch = results["split_on_the_other_gpu"]
        own = torch.device("cuda", 1 - rank)
        assert asked == [{"backend": "cpu:gloo,cuda:nccl", "device_id": own}]
        assert switch == "1"


def test_no_rank_holds_both_offloaded_experts(on_gpus):
    for results in on_gpus:
        held, afterwards, actual, expected = results["two_experts"]
        assert held == {(True, False), (False, True)}
        assert afterwards == (False, False)
        assert_same(actual, expected, 2e-4)


@pytest.fixture(scope="module")
def split_world(tmp_path_factory):
    """The cases of `test_split_networks.py` that stay in CI, on the imports of this file."""
    names = ["close_pairs", "qwen_on_four", "own_mesh"]
    return launch(4, names, tmp_path_factory.mktemp("ranks"), play=split_scenarios.play)


def test_pairs_of_ranks_stride(split_world):
    for actual, expected, report, share in (rank["close_pairs"] for rank in split_world):
        assert_same(actual, expected, 0.02)
        assert (report.ranks, share) == (4, 0.5)
        assert report.interpolated > 0


def test_four_ranks_refuse_only_a_mask_that_they_cannot_split(split_world):
    for whole, (refusal, _), padded_evenly in (rank["qwen_on_four"] for rank in split_world):
        assert_same(*whole, 2e-5)
        assert "cannot split padded prompts" in str(refusal)
        assert_same(*padded_evenly, 2e-5)


def test_the_users_own_pairs_get_the_steps(split_world):
    for actual, expected, afterwards, report, _ in (rank["own_mesh"] for rank in split_world):
        assert_same(actual, expected, 2e-5)
        assert_same(afterwards, expected, 2e-5)
        assert (report.ranks, report.window) == (4, 4)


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


@pytest.mark.parametrize("size", [2, slow(3)])
def test_an_error_on_one_rank_reaches_all_and_they_carry_on(world, size):
    errors, images = zip(*world(size, "faults"), strict=True)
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
