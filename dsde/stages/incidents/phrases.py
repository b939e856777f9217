"""From what a user wrote to the two sides that a describer weighs: what to find, and what it is not."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from dsde.errors import InputError
from dsde.stages.describe.vocabulary import caption


class Ready(NamedTuple):
    """A common hazard. A rule whose phrase is `like`, or matches `also`, gets all its wordings."""

    name: str
    like: str
    unlike: str | None = None
    measured: str | None = None  # on what; None if it has not been
    more_like: tuple[str, ...] = ()
    more_unlike: tuple[str, ...] = ()
    also: str = ""


_SOMEONE = r"((an? )?(person|worker|man|woman|miner|someone|somebody|people|workers) )?(who is |is )?"
_LACKING = r"(without|with no|not wearing|wearing no|no) (an? )?"

READY = (
    Ready(
        "no helmet",
        "a person without a helmet",
        "a person wearing a helmet",
        "153 photographs of building sites",
        also=rf"{_SOMEONE}{_LACKING}(safety )?(helmet|hard ?-?hat)s?",
    ),
    Ready("lying down", "a person lying on the floor", measured="76 staged falls in two rooms"),
    Ready("cycling", "a person riding a bicycle", measured="six clips of a footpath"),
    Ready(
        "no vest",
        "a person without a high-visibility vest",
        "a person wearing a high-visibility vest",
        more_like=("a person in ordinary clothes",),
        more_unlike=("a person wearing an orange safety vest", "a person wearing a yellow safety vest"),
        also=rf"{_SOMEONE}{_LACKING}((safety|reflective|hi(gh)?[ -]vis\w*) (vest|jacket)|vest|hi-vis)s?",
    ),
    Ready("on the belt", "a person riding on a conveyor belt", "a person next to a conveyor belt"),
    Ready("oversized load", "a person carrying a long pipe or a large board"),
    Ready("climbing", "a person climbing a ladder or a fence"),
    Ready("on the phone", "a person using a mobile phone"),
    Ready("fire", "flames and smoke"),
)

_WITHOUT = re.compile(r"(?P<who>.*?) ?\b(?:without|with no|wearing no|lacking|missing|^no) (?P<what>.+)")
_NOT = re.compile(r"\bnot |n['’]t\b")
_NEGATIVE = re.compile(r"\b(no|not|never|without|nobody|none|neither|nor)\b|n['’]t\b")
_WEARER = re.compile(
    r"\b(person|people|m[ae]n|wom[ae]n|workers?|miners?|some(one|body)|child|driver|rider)\b"
)


class Sides(NamedTuple):
    """Captions. With no `unlike`, the other side is whatever is ordinary."""

    like: tuple[str, ...]
    unlike: tuple[str, ...]


def sides(like: Sequence[str], unlike: Sequence[str] = ()) -> Sides:
    """The model does not understand "without", so a negative phrase is given its opposite, or refused."""
    wanted, others = list[str](), list(unlike)
    for phrase in (" ".join(each.lower().split()).rstrip(".") for each in like):
        if ready := next(
            (each for each in READY if phrase == each.like or re.fullmatch(each.also, phrase)), None
        ):
            wanted += [ready.like, *ready.more_like]
            if all(caption(each) == caption(ready.unlike or "") for each in unlike):
                others += filter(None, [ready.unlike, *ready.more_unlike])
        elif not unlike and (_NEGATIVE.search(phrase) or _WITHOUT.fullmatch(phrase)):
            negative, opposite = _with_opposite(phrase)
            wanted.append(negative)
            others.append(opposite)
        else:
            wanted.append(phrase)
    return Sides(*(tuple(dict.fromkeys(map(caption, each))) for each in (wanted, others)))


def _with_opposite(phrase: str) -> tuple[str, str]:
    if _NOT.search(phrase):
        if phrase.startswith("not "):
            phrase = f"a person {phrase}"
        opposite = _NOT.sub("", phrase, count=1)
    elif match := _WITHOUT.fullmatch(phrase):
        who, what = match["who"] or "a person", match["what"].removeprefix("wearing ")
        phrase, opposite = (
            f"{who} without {what}",
            f"{who} {'wearing' if _WEARER.search(who) else 'with'} {what}",
        )
    else:
        opposite = phrase
    if _NEGATIVE.search(opposite):
        raise InputError(
            f"{phrase!r}: the describer does not understand a negative by itself; "
            'add its opposite, as unlike = "..."'
        )
    return phrase, opposite
