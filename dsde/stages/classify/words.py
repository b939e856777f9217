"""Starting a classifier from words: a describer's vectors, stretched along the directions that phrases name.

A few labels would otherwise teach the room and the clothes, which differ more between crops than acts do.
"""

from collections.abc import Sequence

import numpy as np

from dsde.errors import InputError
from dsde.stages.classify.linear import Floats
from dsde.stages.describe.describers import cached_phrase_vectors
from dsde.stages.describe.encoded import Features
from dsde.stages.describe.vocabulary import CLASSES, NOTHING, PERSON, caption
from dsde.store.runs import Run

_WORDS_WEIGHT = 4.0  # their share of the variance, against 1 for the rest


def word_vectors(run: Run, classes: Sequence[str]) -> Floats:
    """Of the classes' names, the phrases of the run's rules, and what a camera ordinarily sees."""
    asked = [
        each
        for rule in run.record.listing.rules
        for side in ("like", "unlike")
        for each in rule.get(side, [])
    ]
    describer, found = run.record.describer or {}, []
    for phrases in [[*CLASSES[PERSON], *CLASSES[NOTHING]], *([each] for each in [*asked, *classes])]:
        try:
            found.append(cached_phrase_vectors(run.workspace, describer, [*map(caption, phrases)]))
        except InputError:  # a label need not be words that the model can read
            if not found:
                raise
    return np.concatenate(found)


def with_words(features: Features, words: Floats) -> Floats:
    """A matrix that gives the features, followed by their weighted likeness to each phrase."""
    directions, centred = (words - words.mean(axis=0)).T, features - features.mean(axis=0, dtype=np.float32)
    weight = _WORDS_WEIGHT * np.square(centred).sum() / max(np.square(centred @ directions).sum(), 1e-12)
    return np.concatenate([np.eye(len(directions)), directions * np.sqrt(weight)], axis=1, dtype=np.float32)
