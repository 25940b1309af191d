"""The program that `launch.py` starts for each further device: load the denoisers, and serve.

Its one argument is the folder that it shares with the command. It imports torch late, so that it
can end at once if the command has.
"""

import os
import pickle
import shutil
import signal
import sys
import threading
import warnings
from pathlib import Path

JOB, STORE = "job.pickle", "store"


def outcome_path(folder: Path, rank: int) -> Path:
    """A file that appears when that rank has loaded. It holds an error's text, or nothing."""
    return folder / f"rank-{rank}.txt"


def main(folder: Path) -> None:
    for number in (signal.SIGINT, signal.SIGTERM):  # A service first finishes its request.
        signal.signal(number, signal.SIG_IGN)
    threading.Thread(target=_end_with_the_command, args=[folder], daemon=True).start()
    warnings.simplefilter("ignore")  # Rank 0 gives the same ones.
    rank = int(os.environ["RANK"])
    try:
        load, each = pickle.loads((folder / JOB).read_bytes())
        pipe = load(each[rank])
    except Exception as error:
        _report(folder, rank, str(error) or repr(error))
        os._exit(1)  # Without waiting for any downloads. That tells the command.
    _report(folder, rank, "")

    from ..pipelines import serve
    from ..workers.ranks.group import meeting_in
    from ..workers.ranks.link import LostRankError
    from ..workers.ranks.runner import is_from_another_rank

    try:
        with meeting_in(folder / STORE, rank, len(each), timeout=None):
            serve(pipe, lambda: None)
    except Exception as error:
        # Rank 0 tells the user of a lost rank, and of what cannot be served.
        if not (isinstance(error, LostRankError | ValueError) or is_from_another_rank(error)):
            raise


def _report(folder: Path, rank: int, error: str) -> None:
    path = outcome_path(folder, rank)
    (draft := path.with_suffix(".part")).write_text(error, "utf-8", "replace")
    draft.rename(path)


def _end_with_the_command(folder: Path) -> None:
    """Exit when standard input closes, which happens even if the command is killed."""
    os.read(0, 1)
    shutil.rmtree(folder, ignore_errors=True)
    os._exit(0)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
