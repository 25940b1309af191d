"""The search for each peer's best setting on a model."""

from .cache_trials import EASYCACHE, FEWER, Trial

FORMS = (None, "flow_prediction", "sample", "epsilon", "v_prediction")
SCHEDULE = {"skew": (-0.8, -0.4, 0, 0.4, 0.8), "tail": (0, 1, 2, 3, 4), "head": (2, 3, 5)}
KNOBS = {
    EASYCACHE: {"form": FORMS[:2], "head": (2, 5, 10), "tail": (1, 3)},
    "Spectrum": {
        "form": FORMS,
        "ridge": (1e-5, 1e-3, 0.1),
        "blend": (0.25, 0.5, 1),
        "growth": (0.02, 0.1, 0.2, 0.375, 0.75),
        "tail": (0, 1, 2, 3),
        "degree": (2, 4, 6),
        "head": (2, 3, 5),
    },
    "a line": {"form": FORMS} | SCHEDULE,
    "holding": {"form": FORMS} | SCHEDULE,
    FEWER: {"scheduler": (None, "UniPC"), "spacing": (None, "trailing")},
}
USUAL = {  # For EasyCache and Spectrum, the published settings at 50 steps.
    EASYCACHE: {"form": None, "head": 10, "tail": 1},
    "Spectrum": {
        "form": None,
        "ridge": 0.1,
        "blend": 1,
        "growth": 0.375,
        "tail": 0,
        "degree": 4,
        "head": 5,
    },
    "a line": {"form": None, "skew": 0, "tail": 1, "head": 2},
    "holding": {"form": None, "skew": 0, "tail": 1, "head": 2},
    FEWER: {"scheduler": None, "spacing": None},
}
FEW_KNOBS = {  # For the released model, where a run is costly.
    EASYCACHE: {"form": FORMS[:2], "head": (2, 5)},
    "Spectrum": {"growth": (0.1, 0.375), "form": ("v_prediction",), "blend": (0.25,)},
    "a line": {"skew": (0, 0.4, 0.8), "tail": (0, 1, 2), "form": FORMS[:3]},
    "holding": {"form": (None,)},
    FEWER: {"scheduler": (None, "DPM++")},  # Its pipeline cannot run UniPC.
}
DB_A_CALL = 0.7  # About the slope of EasyCache's curve, whose settings differ by a call or two.


def tuned(trial: Trial, peer: str, calls: int, hint: dict | None = None) -> dict:
    """Try every value of each knob in turn, and keep the best.

    A `hint` is the best setting on a like model. With one, the search is a short one.
    """

    def score(setting):
        made, psnr = trial.peer(peer, calls, setting).point
        return psnr - DB_A_CALL * made

    best = max([USUAL[peer], hint or USUAL[peer]], key=score)
    for knob, values in (FEW_KNOBS if hint else KNOBS)[peer].items():
        best = max([best, *(best | {knob: value} for value in values)], key=score)
    return best
