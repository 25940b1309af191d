"""What ranks decide and report about themselves, in one process."""

from unittest import mock

import pytest
import torch

from picard_diffusion.workers.ranks import group, link
from picard_diffusion.workers.ranks.group import Placement, spare_gpu
from picard_diffusion.workers.ranks.runner import Failure


@pytest.mark.parametrize(
    ("placements", "moves"),
    [
        ([("a", "cuda:0", 2), ("a", "cuda:0", 2)], [None, 1]),
        ([("a", "cuda:0", 2), ("a", "cuda:1", 2)], [None, None]),
        ([("a", "cuda:3", 4), ("a", "cuda:0", 4)], [None, None]),
        ([("a", "cuda:0", 1), ("a", "cuda:0", 1)], [None, None]),  # Each sees a GPU of its own.
        ([("a", "cpu", 2), ("a", "cpu", 2)], [None, None]),
        ([(host, "cuda:0", 2) for host in "aabb"], [None, 1, None, 1]),
    ],
)
def test_only_ranks_that_all_crowd_the_first_gpu_are_moved(placements, moves):
    placements = [Placement(*placement) for placement in placements]
    expected = [index and torch.device("cuda", index) for index in moves]
    assert [spare_gpu(placements, rank) for rank in range(len(placements))] == expected


@pytest.mark.parametrize("cause", ["NCCL error: unhandled system error", "CUDA out of memory"])
def test_a_fault_in_set_up_or_transfer_keeps_its_cause(cause):
    fault = RuntimeError(cause)
    with (
        mock.patch.object(group, "_start_process_group", side_effect=fault),
        pytest.raises(RuntimeError, match=f"could not be set up: {cause}") as in_set_up,
    ):
        group.RankGroup(torch.device("cpu"), 1)
    with (
        mock.patch.object(link.dist, "isend", side_effect=fault),
        pytest.raises(
            RuntimeError, match=f"rank 3 failed with RuntimeError: {cause}"
        ) as in_sending,
    ):
        link.Link(3, None).post(torch.zeros(1, dtype=torch.uint8))
    assert in_set_up.value.__cause__ is in_sending.value.__cause__ is fault


def test_a_worker_out_of_memory_is_that_on_every_rank():
    error = Failure.of(torch.OutOfMemoryError("Tried to allocate 2 GiB"), 5).error()
    assert isinstance(error, torch.OutOfMemoryError)
    assert str(error) == "Rank 5 raised OutOfMemoryError: Tried to allocate 2 GiB"
