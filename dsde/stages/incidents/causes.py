"""Why a detection is unusual, in words."""

import numpy as np
from numpy.typing import NDArray

from dsde.stages.incidents.behaviour import Scores
from dsde.stages.incidents.observations import DIRECTION, FEATURES, LAYERS, PLACE

TOO_LITTLE = "too little footage to know what is usual"

_USUAL = "as usual here"
_EXPLAINED_FROM = 1.0
_NUMBERS = ["two", "three", "four", "five", "six", "seven", "eight", "nine", "ten", "over ten"]
# By layer: the `cause` of an incident, and the words that follow the figure.
_CAUSES = {
    "speed": ("speed", "faster than usual here"),
    "flow": ("speed", "faster than usual here"),
    "size": ("size", "larger than usual here"),
    "proportions": ("shape", "wider for its height than usual here"),
    "nearness": ("nearness", "closer to the camera than others come"),
    "stay": ("stay", "longer in one place than usual here"),
    "appearance": ("appearance", "looks unlike what is usually here"),
    DIRECTION: ("direction", "gone this way here before"),
    PLACE: ("place", "walked here before"),
}


def reasons(scores: Scores, sights: NDArray[np.object_]) -> NDArray[np.object_]:
    """Each detection's `unusual_reason`. `sights` say what each looks like, or are empty."""
    score, layer, figure = scores
    times = np.where(figure < 1.95, figure.round(1).clip(1.1), figure.round().clip(0, 1 + len(_NUMBERS)))
    figure = np.where(layer < len(FEATURES), times, figure >= 0.3)
    words = np.full(len(score), _USUAL, object)
    rare = np.flatnonzero(score >= _EXPLAINED_FROM)
    cases = list(zip(layer[rare].tolist(), figure[rare].tolist(), sights[rare], strict=True))
    worded = {case: _words(LAYERS[case[0]], *case[1:]) for case in set(cases)}
    words[rare] = [worded[case] for case in cases]
    return words


def cause_of(reason: str) -> str | None:
    """The sort of thing that an `unusual_reason` reports."""
    found = (cause for cause, words in _CAUSES.values() if words in reason)
    return next(found, "appearance" if reason.startswith("looks like") else None)


def _words(name: str, figure: float, sight: str) -> str:
    words, looks = _CAUSES[name][1], f"looks like {sight}, which is rare here"
    if name == "appearance":
        return looks if sight else words
    if name not in FEATURES:
        words = f"{'few have' if figure else 'nobody has'} {words}"
    else:
        words = f"{figure if figure < 2 else _NUMBERS[int(figure) - 2]} times {words}"
    return f"{looks}; {words}" if sight else words
