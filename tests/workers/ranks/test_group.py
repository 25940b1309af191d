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
        ([("a", "cuda:0", "cuda:0"), ("a", "cuda:0", "cuda:1")], [None, 1]),
        ([("a", "cuda:0", "cuda:0"), ("a", "cuda:1", "cpu")], [None, None]),
        ([("a", "cuda:3", "cpu"), ("a", "cuda:0", "cuda:1")], [None, None]),
        ([("a", "cuda:0", "cuda:0")] * 2, [None, None]),  # Each sees a GPU of its own.
        ([("a", "cpu", "cpu")] * 2, [None, None]),
        ([(host, "cuda:0", f"cuda:{k}") for host in "ab" for k in (0, 1)], [None, 1, None, 1]),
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
        mock.patch.object(group, "accelerate_state", side_effect=fault),
        pytest.raises(RuntimeError, match=f"could not be set up: {cause}") as in_set_up,
    ):
        group.RankGroup(torch.device("cpu"), 1)
    broken = link.PeerLink(3, mock.Mock(**{"send.side_effect": fault}))
    with pytest.raises(RuntimeError, match=f"3 failed with RuntimeError: {cause}") as in_sending:
        broken.post(torch.zeros(1, dtype=torch.uint8))
    assert in_set_up.value.__cause__ is in_sending.value.__cause__ is fault


def test_a_worker_out_of_memory_is_that_on_every_rank():
    error = Failure.of(torch.OutOfMemoryError("Tried to allocate 2 GiB"), 5).error()
    assert isinstance(error, torch.OutOfMemoryError)
    assert str(error) == "Rank 5 raised OutOfMemoryError: Tried to allocate 2 GiB"
