"""What a kind of rule is given, and what it provides."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from dsde.settings.incidents import Rule
from dsde.stages.incidents.paths import Paths
from dsde.stages.incidents.scene import Scene as Scene
from dsde.stages.incidents.subjects import Flags, Floats, Rows

LONGEST_PROOF = 10.0  # seconds of a rule's least duration that are checked within one window


class Match(NamedTuple):
    """The rows of the paths that meet a rule, however briefly, in ascending order."""

    rows: Rows
    partner: int = -1  # the second track, of a rule about two
    figures: Floats | None = None  # (row, figure); an act peaks where the first figure is highest
    together: bool = False  # the rows of all tracks make one act, which only a gap in time ends
    also: tuple[int, ...] = ()  # tracks that the act shows, though they may have gone


class Facts(NamedTuple):
    """What a description is made of. A class is empty if it is unknown."""

    subject: str
    partner: str
    lasted: str
    figures: Sequence[float] = ()  # those of the act's peak


def _nothing(rule: Rule, scene: Scene) -> None:
    return None


@dataclass(frozen=True)
class Kind:
    """A kind of rule.

    Attributes:
        find: Where the rule holds. The flags say which rows meet its zone, hours and classes.
        describe: What happened, in words.
        obstacle: Why the rule cannot fire on this run, as words that follow its name; None if it can.
        depends_on: What else decides its results, as JSON. When that changes, they are made again.
        parked: Whether it also holds for what came by itself and is now at rest.
    """

    find: Callable[[Rule, Paths, Flags, Scene], Iterator[Match]]
    describe: Callable[[Rule, Facts], str]
    obstacle: Callable[[Rule, Scene], str | None] = _nothing
    depends_on: Callable[[Rule, Scene], Any] = _nothing
    parked: bool = False
