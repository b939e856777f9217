"""Settings of the image encoder, of train and of classify."""

import os
import re
from pathlib import Path
from typing import Any, Literal

from pydantic import Field, field_validator

from dsde.settings.base import Settings

Scaling = Literal["symmetric", "unit", "imagenet", "caffe", "none"]
Recipe = Literal["tuned", "paper"]
HoldOut = Literal["auto", "camera", "clip", "event", "track"]

_NAME = re.compile(r"\w[\w.-]*(/\w[\w.-]*)?", re.ASCII)


def names_a_file(network: str, folder: Path = Path()) -> bool:
    """Whether a backbone or detector is a path from `folder`, and not a built-in or Hugging Face name."""
    if not _NAME.fullmatch(network) or network.lower().endswith((".onnx", ".pt", ".pth")):
        return True
    path = folder / network
    return path.is_file() or (path / "config.json").is_file() or ("/" in network and path.exists())


class BackboneSettings(Settings):
    backbone: str | None = Field(
        None,
        min_length=1,
        description="The image encoder: a Hugging Face model such as facebook/dinov2-small, or a folder that "
        "holds one; an ONNX file; 'mobilenet' (downloads 17 MB once); 'describer' (the run's stored "
        "vectors); or 'shape' (no weights). Default: that of the stored classifier, or else the run's "
        "describer, or else 'shape'.",
    )

    @field_validator("backbone", mode="before")
    @classmethod
    def _take_paths(cls, backbone: Any) -> Any:
        return os.fspath(backbone) if isinstance(backbone, os.PathLike) else backbone


class EncoderSettings(BackboneSettings):
    input_size: int | None = Field(
        None, ge=16, le=1024, description="Side of the network's input. Default: what suits the network."
    )
    input_scaling: Scaling | None = Field(
        None, description="How the network wants its pixels. Default: symmetric, pixel / 127.5 - 1."
    )
    layer: str | None = Field(None, description="The ONNX tensor to use. Default: the last feature map.")


class TrainSettings(EncoderSettings):
    recipe: Recipe = Field(
        "tuned",
        description="'tuned' keeps a crop's proportions, adds posture and a vote along the track, and "
        "encodes a few crops a second. 'paper' is the paper's.",
    )
    hold_out: HoldOut = Field("auto", description="What the headline accuracy holds out whole.")
    splits: int = Field(100, ge=0, le=10_000, description="Random 80/20 splits, the paper's protocol.")
    baseline: bool = Field(True, description="Also measure whole frames, and the box's proportions alone.")
    max_examples: int = Field(4000, ge=10, le=20_000, description="Thin the labelled crops to this many.")
    encoding: str | None = Field(None, description="The label file's code page, if it is not Unicode.")
    first_frame: int | None = Field(
        None, ge=0, description="The labels' number for a first frame. Default: 0."
    )
    seed: int = Field(0, ge=0, lt=2**32, description="Seed of every random choice.")


class ClassifySettings(BackboneSettings):
    alert: list[str] = Field(
        [],
        description="A class that names its event even when brief; repeat it, gravest first. "
        "Default: every class but 'vacant' and the ordinary one.",
    )
    min_act: float = Field(0.5, ge=0, description="Seconds that a class must last to name a longer event.")
    min_confidence: float = Field(
        0.6, ge=0, le=1, description="Below this, a crop that lies far from the training set is 'unsure'."
    )
