import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dsde
from dsde.footage.discovery import Source
from dsde.footage.pixels import frame_from_video
from dsde.footage.probing import probe
from dsde.footage.seeking import IrregularError, Seeker
from dsde.footage.video import Damage
from dsde.runtime.frames import read_frames
from dsde.store.cube import Cube
from dsde.store.workspace import Workspace
from tests.support.recordings import decode, record, scene, spoil

FRAMES = 40
SOUGHT = {
    "plain.mp4": {},
    "stream.ts": {},
    "slow.ts": {"fps": 1},
    "slow.mp4": {"fps": 1},
    "trimmed.mp4": {"ticks": range(-5, 40), "pictures": list(scene(45))},
    "plain.h264": {"encoding": {"bf": "0"}},
    "turned.mov": {"rotation": 90},
    "paused.mkv": {"ticks": [*range(20), *range(90, 110)]},
    "open-groups.mp4": {"encoding": {"x264-params": "open-gop=1:bframes=3:b-adapt=0:scenecut=0"}},
    "open-groups-hevc.mkv": {"codec": "libx265", "encoding": {"g": "10"}},
    "mpeg2.ts": {"codec": "mpeg2video", "fps": 25, "encoding": {"g": "9", "bf": "2"}},
    "motion-jpeg.avi": {"codec": "mjpeg", "pix_fmt": "yuvj422p"},
}
DOUBTFUL = {
    "raw.h264": {},
    "reordered.avi": {},
    "rolling-refresh.mp4": {"encoding": {"x264-params": "intra-refresh=1:bframes=0"}},
}
some_positions = st.lists(st.integers(0, FRAMES - 1), min_size=1, max_size=6, unique=True).map(sorted)


def same(frames, others):
    pairs = zip(frames, others, strict=True)
    return all(np.array_equal(a.luma, b.luma) and np.array_equal(a.chroma, b.chroma) for a, b in pairs)


def sought(path, whole, positions, damage=None):
    index = probe(Source(str(path), "")).index
    with Seeker(str(path), index, damage) as video:
        size = whole[0].frame.luma.shape
        return [frame_from_video(each, *size, index.orientation) for each in video.pictures(positions)]


@pytest.mark.parametrize("name", SOUGHT)
def test_sought_frames_are_those_of_a_whole_reading(tmp_path, name):
    path = record(tmp_path / name, **SOUGHT[name])
    _, whole, _ = decode(path)

    @settings(max_examples=25)
    @given(some_positions)
    def check(positions):
        assert same(sought(path, whole, positions), [whole[k].frame for k in positions])

    check()


def test_only_the_group_of_a_wanted_frame_is_decoded(tmp_path):
    path = record(tmp_path / "a.mp4", encoding={"bf": "0", "sc_threshold": "0"})
    _, whole, _ = decode(path)
    spoil(path, [*range(1, 20), *range(26, FRAMES)])
    assert same(sought(path, whole, [21, 25]), [whole[21].frame, whole[25].frame])
    with pytest.raises(IrregularError):
        sought(path, whole, [21, 35])
    damage = Damage()
    assert len(sought(path, whole, [21, 35], damage)) == 2
    assert damage.lost == [pytest.approx(3.5)]


def test_a_clock_that_was_reset_gives_no_index(tmp_path):
    path = tmp_path / "joined.ts"
    path.write_bytes(record(tmp_path / "half.ts").read_bytes() * 2)
    _, whole, _ = decode(path)
    assert len(whole) == 2 * FRAMES
    assert probe(Source(str(path), "")).index is None


@pytest.mark.usefixtures("shared_cluster")
@pytest.mark.parametrize("name", DOUBTFUL)
def test_a_whole_reading_gives_what_seeking_cannot(tmp_path, name):
    path = record(tmp_path / name, **DOUBTFUL[name])
    _, whole, _ = decode(path)
    dsde.ingest(path, tmp_path / "work", keep_frames=False)
    numbers = [2, 2, 21, 22, 39]
    frames = read_frames(Cube.open(Workspace(tmp_path / "work")), numbers)
    assert same(frames, [whole[k].frame for k in numbers])
