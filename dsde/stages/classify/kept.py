"""A few crops of each labelled verdict, kept so that it still trains after retention has taken the rest."""

from contextlib import suppress

import cv2
import numpy as np
import pandas as pd

from dsde.errors import DamagedStoreError, InputError
from dsde.frames import BOX
from dsde.networks.crops import crop
from dsde.runtime.frames import read_frames, source_is_there
from dsde.stages.classify.context import PLACE, SAMPLE, with_context
from dsde.stages.classify.recipes import POSTURE
from dsde.store.cube import Cube
from dsde.store.current_verdicts import CurrentVerdicts
from dsde.store.runs import Run, run_names
from dsde.store.tables import to_arrow
from dsde.store.verdicts import Verdicts

FOLDER = "examples"
PICTURE = "picture"  # a column: the crop as PNG

_MOST_CROPS = 16  # of a verdict
_COLUMNS = [*PLACE, "time", "area", "largest", *POSTURE]


def keep_examples(cube: Cube) -> None:
    """Call it before frames or results are dropped. Those of a withdrawn verdict are removed."""
    workspace = cube.workspace
    verdicts = Verdicts(workspace).read()
    labelled = set(verdicts.table.dropna(subset="label").id)
    kept = {name.removesuffix(".parquet") for name in workspace.names(FOLDER)}
    for withdrawn in kept - labelled:
        workspace.remove(_key(withdrawn))
    if not (new := labelled - kept):
        return
    runs = [Run.open(workspace, name) for name in run_names(workspace)]
    for said in verdicts.only(new).spans(cube).itertuples():
        frames, rows = range(said.start_frame, said.end_frame + 1), pd.DataFrame()
        for run in runs:
            with suppress(InputError, DamagedStoreError):  # its footage has gone already
                if len(rows := _examples(cube, run, verdicts.only([said.id]), frames)):
                    workspace.write_arrow(_key(said.id), to_arrow(rows))
                    break


def read_kept(cube: Cube, run: Run, spans: pd.DataFrame) -> pd.DataFrame:
    """The examples of those verdicts whose tracks or frames are gone, as rows of `with_context`.

    Each has its `verdict` and the label that it `said`. A verdict is a track and an event of its own.
    """
    tables = []
    for number, said in enumerate(spans.itertuples()):
        recording = cube.recordings[int(cube.locate(said.start_frame))]
        has_frames = recording.stored or source_is_there(cube, recording)
        if said.start_frame < run.record.first_frame or not has_frames:
            with suppress(DamagedStoreError):  # none were kept
                rows, unit = cube.workspace.read_arrow(_key(said.id)).to_pandas(), 2**40 + number
                rows[SAMPLE], rows["recording"] = rows[PLACE], cube.locate(rows.frame)
                tables.append(rows.assign(verdict=said.id, said=said.label, track=unit, event=unit))
    return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame(columns=["verdict"])


def _examples(cube: Cube, run: Run, verdict: CurrentVerdicts, frames: range) -> pd.DataFrame:
    if not run.periods_between(frames.start, frames.stop):
        return pd.DataFrame()
    rows = with_context(cube, run, frames)
    rows = rows.loc[verdict.labels(cube, rows).label.notna(), _COLUMNS]
    rows = rows.iloc[np.unique(np.linspace(0, len(rows) - 1, min(len(rows), _MOST_CROPS)).astype(int))]
    rows, pictures = rows.drop_duplicates("frame"), []
    for number, box, frame in zip(
        rows.frame, rows[BOX].to_numpy(), read_frames(cube, rows.frame), strict=True
    ):
        recording = cube.recordings[int(cube.locate(number))]
        picture = crop(frame.to_rgb(), box, (recording.height, recording.width))
        pictures.append(cv2.imencode(".png", picture[..., ::-1])[1].tobytes())
    return rows.assign(**{PICTURE: pictures})


def _key(verdict: str) -> str:
    return f"{FOLDER}/{verdict}.parquet"
