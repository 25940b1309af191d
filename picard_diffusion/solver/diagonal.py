"""The paper's diagonal schedule."""

from collections.abc import Iterator


def diagonal(slices: int, passes: int) -> Iterator[range]:
    """The active slices of each wave: slice n has its pass j in wave n + j.

    So a pass comes after the same pass of the slice before, and after its own last pass.
    """
    for wave in range(slices + passes - 1):
        yield range(max(0, wave - passes + 1), min(wave + 1, slices))
