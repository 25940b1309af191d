"""The sampling bar, which counts rounds beside steps, and the stage that follows it."""

from collections.abc import Iterator
from contextlib import contextmanager

from tqdm import tqdm

from ..notes import shows_progress, stage
from ..observer import Observer


@contextmanager
def sampling_bar(label: str) -> Iterator[Observer]:
    """An observer with which one call of a parallel pipeline moves the bar."""
    if not shows_progress():
        yield Observer()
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

        yield Observer(on_step=on_step, on_decode=on_decode)
