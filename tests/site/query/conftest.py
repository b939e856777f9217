"""A site in Chicago whose tracks are known. `gate` and `yard` hold the same footage; `new` has none."""

import shutil

import numpy as np
import pandas as pd
import pytest

import dsde
from dsde.footage.writing import write_video
from tests.support.paths import path, publish

CLIPS = ["20260314_235950.mp4", "20260316_090000.mp4", "20260321_090000.mp4"]  # the first runs past midnight
FRAMES = 200
RED, BLUE, GREEN = (220, 30, 30), (30, 60, 220), (30, 180, 50)
# By track: the first frame, the height of the feet, and the colour. Each crosses the picture in 6 s.
WALKS = [(10, 40, RED), (120, 90, BLUE), (220, 90, RED), (310, 40, GREEN), (420, 90, BLUE), (510, 90, GREEN)]
RULES = [{"name": "=near", "kind": "zone", "zone": "0,60 128,60 128,96 0,96"}]
CONFIG = "".join(f'[cameras.{name}]\nfootage = "{name}"\n' for name in ("gate", "yard", "new"))


@pytest.fixture(scope="session")
def pristine_site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("query")
    walks = [path(track, first, 60, (10, y), (118, y)) for track, (first, y, _) in enumerate(WALKS)]
    pictures = np.full((3 * FRAMES, 96, 128, 3), 110, np.uint8)
    for box in pd.concat(walks).round().astype(int).itertuples():
        pictures[box.frame, box.y0 : box.y1, box.x0 : box.x1] = WALKS[box.track][2]
    (folder / "footage").mkdir()
    for name, clip in zip(CLIPS, np.split(pictures, 3), strict=True):
        write_video(folder / "footage" / name, clip, 10)
    work = folder / "site/workspaces/gate"
    dsde.ingest(folder / "footage", work, timezone="America/Chicago", workers=1)
    publish(work, *walks)
    dsde.describe(work, optical_flow=False, workers=1)
    dsde.incidents(work, rules=RULES, optical_flow=False, unusual_per_day=0)
    shutil.copytree(work, work.with_name("yard"))
    (folder / "site/dsde.toml").write_text(CONFIG)
    return folder / "site"


@pytest.fixture
def site(pristine_site, tmp_path):
    return shutil.copytree(pristine_site, tmp_path / "site") / "dsde.toml"


@pytest.fixture
def gate(site):
    return site.parent / "workspaces/gate"
