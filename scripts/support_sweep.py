"""Run diffusers' pipelines and schedulers on small random networks, and write docs/sweep.md.

    python scripts/support_sweep.py                  # all of them
    python scripts/support_sweep.py WanPipeline      # print some verdicts, and write nothing
    python scripts/support_sweep.py WanBlocks        # a modular pipeline, by its blocks

Exits with 1 if one fails.
"""

import argparse
import json
import math
import re
import sys
import warnings
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import diffusers
import transformers

from picard_diffusion import parallelize

ROOT = Path(__file__).parent.parent
sys.path.insert(0, str(ROOT / "tests"))

import zoo  # noqa: E402
from zoo.runs import FEW_STEPS, NEAR, ROUNDING, STEPS, WINDOW, Run, altered, run  # noqa: E402

PASSES, DRIFTS, IN_TURN, REFUSED, FAILS = OUTCOMES = (
    "passes",
    "drifts",
    "sequential",
    "refused",
    "fails",
)
UNBUILT = "not built"


class Verdict(NamedTuple):
    """`detail` is the rounds and steps of a pass, and otherwise the reason."""

    name: str
    outcome: str
    detail: str


def judge(name: str) -> Verdict:
    try:
        pipe, arguments = zoo.build(name)
        run(pipe, arguments, FEW_STEPS)  # Some pipelines keep an embedding from their first call.
        short, stock = run(pipe, arguments, FEW_STEPS), run(pipe, arguments)
        with altered(pipe):
            is_telling = run(pipe, arguments, FEW_STEPS).distance(short) > ROUNDING
    except ImportError as error:
        library = re.search(r"requires the (\w+)|install (\w+)", str(error))
        return Verdict(
            name, UNBUILT, f"needs {library[library.lastindex or 0] if library else error}"
        )
    except Exception as error:
        return Verdict(name, UNBUILT, f"the stock call raises {_named(error)}")
    if not is_telling:
        return Verdict(name, UNBUILT, "the stock output is NaN, or ignores the small network")
    try:
        fast = parallelize(pipe, window=WINDOW)
        exact, usual = run(fast, arguments, FEW_STEPS, tolerance=0), run(fast, arguments)
    except Exception as error:
        refusal = re.match(r"Parallel sampling does not support (.*?):", str(error))
        return Verdict(name, *((REFUSED, refusal[1]) if refusal else (FAILS, _named(error))))
    if faults := exact.faults(short) + usual.faults(stock, math.inf):
        return Verdict(name, FAILS, "; ".join(faults))
    if words := [text for text in usual.warnings if not text.startswith("The sampler is unstable")]:
        return Verdict(name, IN_TURN, words[0].partition(": ")[2].removesuffix("."))
    if (distance := _undecoded(usual).distance(_undecoded(stock))) > NEAR:
        return Verdict(name, DRIFTS, f"{math.floor(-20 * math.log10(distance))} dB")
    rounds, steps = usual.report.rounds, usual.report.steps
    if rounds >= steps:
        return Verdict(name, FAILS, f"saves nothing: {rounds} rounds for {steps} steps")
    return Verdict(name, PASSES, f"{rounds}" if steps == STEPS else f"{rounds}/{steps}")


def _undecoded(one: Run) -> Run:
    """A random decoder magnifies a small error in its latents many times."""
    return replace(one, values=one.latents or one.values)


def _named(error: Exception) -> str:
    return f"`{type(error).__name__}: {str(error).splitlines()[0]}`"


def exported(base: type) -> set[str]:
    """The classes of this kind that diffusers offers with the installed libraries."""
    names = (name for name in dir(diffusers) if re.search("Pipeline|Scheduler|Blocks", name))
    kinds: dict[str, Any] = {name: getattr(diffusers, name, None) for name in names}
    subclasses = {
        k for k, kind in kinds.items() if isinstance(kind, type) and issubclass(kind, base)
    }
    return {name for name in subclasses - {base.__name__} if not name.endswith("PipelineBlocks")}


def page(verdicts: list[Verdict]) -> str:
    kinds = {
        "Pipelines": ([v for v in verdicts if v.name in zoo.RECIPES], diffusers.DiffusionPipeline),
        "Modular pipelines": (
            [v for v in verdicts if v.name in zoo.MODULAR],
            diffusers.ModularPipelineBlocks,
        ),
        "Schedulers": ([v for v in verdicts if v.name in zoo.HOSTS], diffusers.SchedulerMixin),
    }
    totals, sections = [], []
    for title, (ours, base) in kinds.items():
        counts = Counter(v.outcome for v in ours if ":" not in v.name)
        built = sum(counts[outcome] for outcome in OUTCOMES)
        totals.append((title.lower(), built, *(counts[outcome] for outcome in OUTCOMES)))
        others = [(f"`{v.name}`", v.outcome, v.detail) for v in ours if v.outcome != PASSES]
        sections += [
            f"## {title}",
            _table(("rounds", "these pass"), _passes(ours)),
            _table(
                ("name", "outcome", "why"), sorted(others, key=lambda row: row[1], reverse=True)
            ),
            f"Not tried: {_listed(sorted(exported(base) - set(zoo.NAMES))) or 'none'}.",
        ]
    parts = ["# The sweep", _METHOD, _table(("", "built", *OUTCOMES), totals), *sections]
    return "\n\n".join(filter(None, parts)) + "\n"


_METHOD = f"""\
`make sweep` writes this page. It builds the pipelines and schedulers of diffusers
{diffusers.__version__} on small random networks of the real classes (`tests/zoo`), and runs each
beside the stock pipeline, on the CPU at window {WINDOW}. Random networks show parity only: they say
nothing of a trained model's fidelity or rounds.

| outcome | meaning |
| --- | --- |
| {PASSES} | At tolerance 0 and {FEW_STEPS} steps, the output is the stock one to a relative \
{ROUNDING:g}. At the default tolerance and {STEPS} steps, the final latents are within 45 dB of \
the stock ones, in fewer rounds than steps. The encoders and the decoder run as often as in stock, \
and the random streams end in the same state. |
| {DRIFTS} | The same, but under 45 dB at the default tolerance. Pass a smaller one. |
| {IN_TURN} | It gives the stock result, with a warning and no saving. |
| {REFUSED} | It raises an error that names the cause. Use `window=1`. |
| {FAILS} | Anything else. |

Rounds are for {STEPS} steps. They are given as rounds/steps where a call takes another number, as a
second-order sampler does. A name with a colon is a variant, which the totals leave out.

A modular pipeline is named by the class of its blocks. Where the small text encoders do not fit, as
in most families that have no standard pipeline, only its denoising blocks run, on random
embeddings. Some keep a schedule of their own, whatever the number of steps."""


def _passes(verdicts: list[Verdict]) -> list[tuple[str, str]]:
    groups: dict[str, list[str]] = {}
    for name, outcome, rounds in verdicts:
        if outcome == PASSES:
            groups.setdefault(rounds, []).append(name)
    order = sorted(groups, key=lambda rounds: ("/" in rounds, *map(int, rounds.split("/")[::-1])))
    return [(rounds, _listed(groups[rounds])) for rounds in order]


def _listed(names: Iterable[str]) -> str:
    return ", ".join(f"`{name}`" for name in names)


def _table(head: tuple[str, ...], rows: list[Any]) -> str:
    lines = [head, ["---"] * len(head), *rows] if rows else []
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="*", help="classes of pipelines, blocks or schedulers")
    parser.add_argument("--resume", type=Path, help="a file that keeps verdicts between runs")
    options = parser.parse_args()
    if unknown := set(options.names) - set(zoo.NAMES):
        parser.error(f"tests/zoo has no recipe for {', '.join(sorted(unknown))}. Add one there.")
    diffusers.logging.set_verbosity_error()
    transformers.logging.set_verbosity_error()
    warnings.simplefilter("ignore")

    store, names = options.resume, options.names or zoo.NAMES
    known = json.loads(store.read_text()) if store and store.exists() else {}
    for name in (name for name in names if options.names or name not in known):
        known[name] = judge(name)
        print(*known[name], sep="\t", flush=True)
        if store:
            store.write_text(json.dumps(known))
    verdicts = [Verdict(*known[name]) for name in names]
    if not options.names:
        (ROOT / "docs/sweep.md").write_text(page(verdicts))
    return any(verdict.outcome == FAILS for verdict in verdicts)


if __name__ == "__main__":
    sys.exit(main())
