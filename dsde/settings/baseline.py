"""The table of baselines, and the settings of `dsde baseline`."""

from typing import TYPE_CHECKING, Literal, NamedTuple, Self

from pydantic import Field, model_validator

from dsde.settings.classify import EncoderSettings
from dsde.settings.detect import EventSettings
from dsde.settings.detector import DetectorSettings


class Baseline(NamedTuple):
    title: str
    prepare: str  # in dsde.methods.baselines; given the Footage and the settings, it returns the method
    departs: str = ""  # from the published method
    options: tuple[str, ...] = ()  # the settings that not every baseline takes
    window: int | None = None  # the frames in a Dask task; None runs in this process, frame after frame


BASELINES = {
    "mog2": Baseline("MOG2", "subtractors:mog2"),
    "knn": Baseline("KNN", "subtractors:knn"),
    "median": Baseline("Median background", "subtractors:median"),
    "rpca": Baseline(
        "RPCA",
        "rpca:prepare",
        "32 frames at a time with 64 from all over; at about 120×160 unless --full-size",
        ("full_size",),
    ),
    "lrpca": Baseline(
        "LRPCA",
        "lrpca:prepare",
        "learns from RPCA's background of this footage, by a search with no gradients",
        ("rank", "window_frames"),
        window=100,
    ),
    "b-sssr": Baseline(
        "B-SSSR",
        "bsssr:prepare",
        "the exact update of the foreground, with graph weights relative to λ; no binary patterns",
        ("graphs", "superpixels", "window_frames"),
        window=100,
    ),
    "patchcore": Baseline(
        "PatchCore",
        "patchcore:prepare",
        "its normal pictures are the emptiest frames, with objects painted over; a ResNet only if named",
        tuple(EncoderSettings.model_fields),
    ),
    "network": Baseline(
        "Detector alone", "network:prepare", "", tuple(DetectorSettings.model_fields), window=16
    ),
}

if TYPE_CHECKING:
    BaselineName = str
else:
    BaselineName = Literal[*BASELINES]


class BaselineSettings(EventSettings, DetectorSettings, EncoderSettings):
    method: BaselineName = Field("mog2", description="The method to compare with.")
    threshold: float | None = Field(
        None, gt=0, description="Lower finds more. Each method has its own scale and default."
    )
    min_area: int | None = Field(
        None, ge=1, description="Smallest region, in working pixels. Default: from the frame's size."
    )
    start: float | None = Field(None, ge=0, description="Score from this many seconds into the archive.")
    end: float | None = Field(None, gt=0, description="Score up to this many seconds into the archive.")
    stride: int = Field(1, ge=1, description="Score every n-th frame of each recording.")
    masks: bool = Field(True, description="Keep pixel masks, for export and pixel measures.")
    seed: int = Field(0, ge=0, lt=2**31, description="Seed of every random choice.")
    full_size: bool = Field(False, description="rpca: decompose frames at the working size.")
    window_frames: int | None = Field(
        None, ge=10, le=1000, description="lrpca, b-sssr: frames that are decomposed together. Default: 100."
    )
    rank: int = Field(1, ge=1, le=10, description="lrpca: the rank of a window's background.")
    superpixels: int = Field(2500, ge=10, le=20_000, description="b-sssr: about how many a frame has.")
    graphs: bool = Field(
        True,
        description="b-sssr: use both graphs. Without them it is the version that the paper compared, "
        "which finds only what is darker than the background.",
    )

    @model_validator(mode="after")
    def _options_suit_the_method(self) -> Self:
        for name, field in type(self).model_fields.items():
            takers = [method for method, each in BASELINES.items() if name in each.options]
            if takers and self.method not in takers and getattr(self, name) != field.default:
                raise ValueError(f"{name}: applies only to --method {' or '.join(takers)}")
        return self
