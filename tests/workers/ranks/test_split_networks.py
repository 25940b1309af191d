"""Networks whose calls are split over real gloo ranks: by `context_parallel`, or by the user."""

import pytest
import split_scenarios
import torch
from helpers import assert_same
from worlds import launch, worlds_of

pytestmark = pytest.mark.slow

FAMILIES = ["wan", "flux", "qwen", "odd_prompt"]
SCENARIOS = {
    2: ["own_mesh", "sharded", "all_reduce", "one_group", "offloaded_lora", "compiled"],
    4: [*FAMILIES, "edited", "served", "refusals", "group_fails", "one_rank_fails"],
}

world = worlds_of(SCENARIOS, split_scenarios.play)


@pytest.mark.parametrize(
    ("size", "scenario"), [*((4, name) for name in FAMILIES), (2, "one_group")]
)
def test_pairs_of_ranks_give_the_stock_result(world, size, scenario):
    for actual, expected, afterwards, report, shares in world(size, scenario):
        assert_same(actual, expected, 2e-5)
        assert torch.equal(afterwards, expected)  # The stock pipeline is as it was.
        assert (report.ranks, report.window) == (size, 4)
        assert shares == {0.5}


def test_a_lora_and_offloading_go_with_the_split(world):
    for results, expected in world(2, "offloaded_lora"):
        for actual in results:
            assert_same(actual, expected, 2e-5)


def test_a_second_request_compiles_nothing(world):
    for ((_, graphs), (actual, later_graphs)), expected in world(2, "compiled"):
        assert_same(actual, expected, 2e-5)
        assert later_graphs == graphs > 0


@pytest.mark.parametrize(
    ("scenario", "cause"),
    [
        ("own_mesh", "context or tensor parallelism of WanTransformer3DModel"),
        ("sharded", "sharded module FSDPWanTransformer3DModel"),
    ],
)
def test_a_network_split_over_all_ranks_is_sampled_sequentially(world, scenario, cause):
    for actual, expected, afterwards, report, said in world(2, scenario):
        assert torch.equal(actual, afterwards)
        assert_same(actual, expected, 2e-5)
        assert report.rounds == report.steps == 6
        assert cause in said


def test_a_network_that_talks_to_other_ranks_is_refused_or_run_in_turn(world):
    for outcomes, expected in world(2, "all_reduce"):
        for *shared, alone in (outcomes[:4], outcomes[4:]):
            assert all(isinstance(e, ValueError) and "calls allreduce" in str(e) for e in shared)
            assert torch.equal(alone, expected)


def test_a_callback_that_edits_the_network_needs_no_group(world):
    for actual, expected in world(4, "edited"):
        assert_same(actual, expected, 2e-5)


def test_a_service_of_pairs(world):
    ((error, first, stock, second), _), *workers = world(4, "served")
    assert "context_parallel" in str(error)
    assert_same(first, stock, 2e-5)
    assert torch.equal(first, second)
    assert all(calls for _, calls in workers)


def test_what_cannot_be_split_is_an_error_on_every_rank(world):
    causes = ["number of ranks", "2 attention heads", "no plan for", "attention processor"]
    for errors in world(4, "refusals"):
        for error, cause in zip(errors, causes, strict=True):
            assert isinstance(error, ValueError)
            assert cause in str(error)


def test_ranks_carry_on_after_a_whole_group_has_failed(world):
    for (error, actual), (_, expected, *_) in zip(
        world(4, "group_fails"), world(4, "flux"), strict=True
    ):
        assert "Rank 2 raised ZeroDivisionError" in str(error)
        assert_same(actual, expected, 2e-5)


def test_a_rank_that_fails_without_its_group_is_named(world):
    for errors in world(4, "one_rank_fails"):
        assert all(isinstance(error, ConnectionError) for error in errors)
        assert all("Rank 3 raised ZeroDivisionError" in str(error) for error in errors)


@pytest.mark.cuda
@pytest.mark.parametrize("size", [2, 4])
def test_pairs_of_gpus(size, tmp_path):
    if torch.cuda.device_count() < size:
        pytest.skip(f"needs {size} GPUs")
    for rank in launch(size, FAMILIES[:3], tmp_path, "cuda", split_scenarios.play):
        for actual, expected, _, _, shares in rank.values():
            assert_same(actual, expected, 5e-3)
            assert shares == {0.5}
