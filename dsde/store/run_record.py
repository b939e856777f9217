"""`run.json`: what made a run, what it holds, and how far each stage has got."""

from typing import Any, ClassVar, TypeVar

from pydantic import BaseModel, ConfigDict

from dsde.store.classifier_facts import ClassifierFacts
from dsde.store.versions import FORMAT_VERSION

# The fields that only say where the results lie and how to resume.
BOOKKEEPING = {
    *("parts", "scored_ranges", "edges", "stages", "resume"),
    *("scorings", "compacted", "obsolete", "tables"),
}


class Facts(BaseModel):
    """What one stage records about a run, under `KEY`. Give each field a default, for older runs."""

    KEY: ClassVar[str]


SomeFacts = TypeVar("SomeFacts", bound=Facts)


class ListingFacts(Facts):
    """What the incidents stage last listed, and by which rules."""

    KEY = "incidents"

    incidents: int = 0
    reasons: dict[str, int] = {}
    notes: list[str] = []
    rules: list[dict[str, Any]] = []


class StageProgress(BaseModel):
    key: str  # a digest of all that decides the stage's results
    until: int  # the cube frame before which they are up to date


class RunRecord(BaseModel):
    model_config = ConfigDict(extra="allow", validate_assignment=True, ser_json_inf_nan="constants")

    format_version: int = FORMAT_VERSION
    fingerprint: str | None = None  # of what detect stored; None while the run is being made

    # What made it
    method: str = ""
    settings: dict[str, Any] = {}  # of detect, or of the baseline or import that stands in for it
    stage_settings: dict[str, dict[str, Any]] = {}  # of the other stages, by name
    masks: bool = False
    scoring: str | None = None  # the id of the latest scoring; None unless detect made the run
    scorings: list[str] = []
    models: list[str] | None = None  # None unless detect made the run
    model_home: str | None = None  # the other workspace whose model scored it
    method_versions: list[int] | None = None
    detector: dict[str, Any] | None = None
    tracker: dict[str, Any] | None = None  # its name and version; None for version 1
    describer: dict[str, Any] | None = None
    classifier: ClassifierFacts | None = None
    usual_from: str | None = None  # the run whose model of usual behaviour judges a re-score of a period
    promoted: str | None = None  # when a promotion, or its undoing, made it the live run

    # Totals
    frames: int = 0
    scored: int = 0
    detections: int = 0
    tracks: int | None = None  # None in format 1
    events: int = 0
    scene_changes: int = 0
    seconds_per_frame: float | None = None

    # Where its tables lie, and how far they are made
    tables: list[str] = []
    edges: list[int] = []  # the first frame of each period
    compacted: int = 0  # the frame before which periods have been merged
    obsolete: list[int] = []  # merged or dropped periods whose files have yet to be removed
    resume: dict[str, Any] | None = None  # detect's state at the settled edge
    stages: dict[str, StageProgress] = {}
    verdicts: str | None = None  # a fingerprint of those that classify has applied
    unclassified: list[int] = []  # the first and last frame whose footage classify found gone

    # Format 1
    parts: list[str] | None = None
    scored_ranges: list[list[int]] | None = None

    @property
    def stride(self) -> int:
        return int(self.settings.get("stride", 1))

    @property
    def first_frame(self) -> int:
        """Results before it were dropped."""
        return self.edges[0] if self.edges else 0

    @property
    def settled(self) -> int | None:
        """New footage changes no result before this frame. None in format 1."""
        return int(self.resume["edge"]) if self.resume else None

    @property
    def classes(self) -> list[str]:
        return self.classifier.classes if self.classifier else []

    @property
    def alert(self) -> list[str]:
        """The classes that make incidents."""
        return self.classifier.alert if self.classifier else []

    @property
    def listing(self) -> ListingFacts:
        return self.facts(ListingFacts)

    def migrate(self) -> None:
        """To this format, with all results settled: new footage starts a period of its own.

        Otherwise today's tracker would make the last periods again, whose footage may be gone.
        """
        if self.format_version == FORMAT_VERSION:
            return
        self.format_version = FORMAT_VERSION
        self.resume = self.model_dump(
            include={"scored", "detections", "tracks", "events", "scene_changes"}
        ) | {
            "edge": self.frames,
            "seconds": (self.seconds_per_frame or 0) * self.scored,
            "models": self.models or [],
            "scorings": self.scorings,
        }

    def facts(self, kind: type[SomeFacts]) -> SomeFacts:
        """What a stage recorded; the defaults if it has not."""
        return kind.model_validate((self.model_extra or {}).get(kind.KEY) or {})

    def note(self, facts: Facts) -> None:
        setattr(self, facts.KEY, facts.model_dump(mode="json"))

    def all_settings(self) -> dict[str, Any]:
        """The settings with which each stage last ran, as `dsde.run` and `dsde.toml` name them."""
        values: dict[str, Any] = {}
        if classifier := self.classifier:  # older runs have no `stage_settings`
            values |= classifier.model_dump(include={"min_act", "min_confidence"})
            values["alert"] = classifier.alert if classifier.alert_ranked else []
        for each in self.stage_settings.values():
            values |= {name: value for name, value in each.items() if value is not None}
        values["rules"] = self.listing.rules
        return values | (self.settings if self.models is not None else {})

    def as_json(self) -> dict[str, Any]:
        """What does not apply is left out."""
        content = self.model_dump(mode="json")
        return {
            name: value for name, value in content.items() if value is not None or name == "seconds_per_frame"
        }

    def description(self) -> dict[str, Any]:
        return {name: value for name, value in self.as_json().items() if name not in BOOKKEEPING}
