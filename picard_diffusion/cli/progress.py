"""The sampling bar, which counts rounds beside steps, and the stage that follows it."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm

from ..notes import shows_progress, stage


@contextmanager
def sampling_bar(label: str) -> Iterator[dict[str, Any]]:
    """The arguments that make one call of a parallel pipeline move the bar."""
    if not shows_progress():
        yield {}
        return
    with tqdm(desc=label, unit="step", dynamic_ncols=True) as bar:

        def on_step(steps: int, planned: int | None, rounds: int) -> None:
            bar.total = planned and max(planned, steps)
            bar.set_postfix_str(f"round {rounds}", refresh=False)
            bar.update(steps - bar.n)

        def on_decode() -> None:
            if not bar.disable:  # Some pipelines decode a video in several calls.
                bar.close()
                stage("Decoding.")

        yield {"_on_step": on_step, "_on_decode": on_decode}
