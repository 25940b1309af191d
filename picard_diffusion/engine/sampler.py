"""What a request needs of the thing that answers its loop."""

from typing import Protocol

from ..objects.flat import Flat


class Sampler(Protocol):
    """Answers the loop's calls. `Wavefront` is the usual one, and `FixedDepth` is the paper's.

    Attributes:
        steps: Those that have been answered so far.
        met_nan: Whether the last answer holds NaN or infinity.
    """

    steps: int
    met_nan: bool

    @property
    def obstacle(self) -> str | None:
        """What has kept the tape from foreseeing the loop, if anything has."""

    @property
    def window(self) -> int:
        """The most steps that a round is allowed."""

    @property
    def interpolated(self) -> int:
        """The steps that have been answered without an evaluation."""

    def answer(self, flat: Flat, was_edited: bool) -> Flat:
        """Answer one call of the real loop. `was_edited` says that the network has changed."""

    def release(self) -> None:
        """Free what is held for later steps, if the loop can go on without it."""

    def warning(self) -> str | None:
        """What the user should know of the result, once the loop has ended."""
