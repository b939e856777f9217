"""What a run records of the classifier that labelled it."""

from typing import Any

from pydantic import BaseModel, ConfigDict


class HeldOut(BaseModel):
    """How the classifier did on footage that it was not trained on. All None if it was not tested."""

    accuracy: float | None = None
    balanced_accuracy: float | None = None
    unit: str | None = None  # what was held out whole: camera, clip, event or track
    groups: int | None = None
    folds: int | None = None
    examples: int = 0


class ClassifierFacts(BaseModel):
    model_config = ConfigDict(extra="allow")

    id: str = ""
    classes: list[str] = []
    encoder: dict[str, Any] = {}
    recipe: str = "paper"
    alert: list[str] = []
    alert_ranked: bool = False  # the user listed the alert classes, gravest first
    min_act: float = 0.5
    min_confidence: float = 0.6
    held_out: HeldOut = HeldOut()
