"""From what a user wrote to the two sides that a describer weighs: what to find, and what it is not."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from dsde.errors import InputError
from dsde.stages.describe.vocabulary import caption


class Sides(NamedTuple):
    """With no `unlike`, the other side is whatever is ordinary. `lead` is added to the logits of `like`."""

    like: tuple[str, ...]
    unlike: tuple[str, ...] = ()
    lead: float = 0.0


class Ready(NamedTuple):
    """A common hazard. It serves a rule whose phrase is `like`, or matches `also`."""

    name: str
    like: str
    unlike: str | None = None
    measured: str | None = None  # on what; None if it has not been
    asked: Sides | None = None  # wordings that the model reads better
    also: str = ""


_SOMEONE = r"((an? )?(person|worker|man|woman|miner|someone|somebody|people|workers) )?(who is |is )?"
_LACKING = r"(without|with no|not wearing|wearing no|no) (an? )?"

READY = (
    Ready(
        "no helmet",
        "a person without a helmet",
        "a person wearing a helmet",
        "153 photographs of building sites",
        # "Without a helmet" draws on the helmet too. A bare head does not, but captions seldom mention one.
        Sides(
            ("a person with a bare head",),
            ("a person wearing a helmet", "a person wearing a hard hat", "a worker wearing a safety helmet"),
            lead=7.5,
        ),
        also=rf"{_SOMEONE}{_LACKING}(safety )?(helmet|hard ?-?hat)s?",
    ),
    Ready("lying down", "a person lying on the floor", measured="76 staged falls in two rooms"),
    Ready("cycling", "a person riding a bicycle", measured="six clips of a footpath"),
    Ready(
        "no vest",
        "a person without a high-visibility vest",
        "a person wearing a high-visibility vest",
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


def sides(like: Sequence[str], unlike: Sequence[str] = ()) -> Sides:
    """The model does not understand "without", so a negative phrase is given its opposite, or refused."""
    wanted, others = list[str](), list(unlike)
    for phrase in (" ".join(each.lower().split()).rstrip(".") for each in like):
        ready = next((each for each in READY if phrase == each.like or re.fullmatch(each.also, phrase)), None)
        if ready and all(caption(each) == caption(ready.unlike or "") for each in unlike):
            if ready.asked and len(like) == 1:
                return _as_captions(ready.asked)
            wanted.append(ready.like)
            others += filter(None, [ready.unlike])
        elif not unlike and (_NEGATIVE.search(phrase) or _WITHOUT.fullmatch(phrase)):
            negative, opposite = _with_opposite(phrase)
            wanted.append(negative)
            others.append(opposite)
        else:
            wanted.append(phrase)
    return _as_captions(Sides(tuple(wanted), tuple(others)))


def is_about_a_person(phrase: str) -> bool:
    return bool(_WEARER.search(phrase))


def _as_captions(asked: Sides) -> Sides:
    like, unlike = (tuple(dict.fromkeys(map(caption, each))) for each in (asked.like, asked.unlike))
    return Sides(like, unlike, asked.lead)


def _with_opposite(phrase: str) -> tuple[str, str]:
    if _NOT.search(phrase):
        if phrase.startswith("not "):
            phrase = f"a person {phrase}"
        opposite = _NOT.sub("", phrase, count=1)
    elif match := _WITHOUT.fullmatch(phrase):
        who, what = match["who"] or "a person", match["what"].removeprefix("wearing ")
        phrase, opposite = (
            f"{who} without {what}",
            f"{who} {'wearing' if is_about_a_person(who) else 'with'} {what}",
        )
    else:
        opposite = phrase
    if _NEGATIVE.search(opposite):
        raise InputError(
            f"{phrase!r}: the describer does not understand a negative by itself; "
            'add its opposite, as unlike = "..."'
        )
    return phrase, opposite
