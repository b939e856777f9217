from datetime import datetime
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dsde.errors import InputError
from dsde.footage.decoding import Decoding
from dsde.footage.discovery import Source
from dsde.footage.video import Timeline
from tests.support.recordings import decode, difference, packet_places, record, scene, spoil, truncate

SOUND = {
    "clean.mp4": {},
    "Eingang Süd 入口 [M][0@0] a:b %d.mp4": {},
    "audio-first.mov": {"sound_first": True},
    "audio-longer.mkv": {"sound_first": True},
    "ten-bit.mp4": {"codec": "libx265", "pix_fmt": "yuv420p10le"},
    "fragments.mp4": {"muxing": {"movflags": "frag_keyframe+empty_moov"}},
    "stream.ts": {},
    "reordered.avi": {},
    "flash.flv": {},
    "motion-jpeg.avi": {"codec": "mjpeg", "pix_fmt": "yuvj422p"},
    "rgb.mov": {"codec": "png", "pix_fmt": "rgb24"},
    "packed.avi": {"codec": "rawvideo", "pix_fmt": "yuyv422"},
    "upside-down.avi": {"codec": "rawvideo", "pix_fmt": "bgr24"},
}


@pytest.mark.parametrize("name", SOUND)
def test_sound_files_give_every_frame_at_its_time(tmp_path, name):
    facts, frames, decoding = decode(record(tmp_path / name, **SOUND[name]))
    assert (facts.height, facts.width, facts.fps, facts.expected_frames) == (48, 64, 10, 40)
    assert [each.time for each in frames] == pytest.approx(np.arange(40) / 10)
    assert max(difference(each.frame, rgb) for each, rgb in zip(frames, scene(), strict=True)) < 5
    assert (decoding.problems, decoding.warnings, decoding.lost_frames) == ([], [], 0)


def test_rate_survives_timestamps_rounded_to_milliseconds(tmp_path):
    facts, _, _ = decode(record(tmp_path / "a.mkv", fps=Fraction(30000, 1001)))
    assert facts.fps == pytest.approx(29.97, abs=0.03)


@pytest.mark.parametrize("name", ["raw.h264", "misnamed.DAV"])
def test_raw_stream_says_which_rate_it_assumed_unless_told(tmp_path, name):
    path = record(tmp_path / name, container="h264")
    facts, frames, decoding = decode(path)
    assert (facts.fps_assumed, facts.expected_frames, frames[-1].time) == (True, 40, pytest.approx(3.9))
    assert "10 fps was assumed" in decoding.warnings[0]
    facts, frames, decoding = decode(path, fps=4)
    assert (facts.fps, facts.fps_assumed, frames[-1].time, decoding.warnings) == (4, False, 39 / 4, [])


@pytest.mark.parametrize("container", ["mjpeg", "mpjpeg"])
def test_saved_camera_stream_is_sound(tmp_path, container):
    path = record(tmp_path / "a.mjpg", codec="mjpeg", pix_fmt="yuvj420p", container=container)
    facts, frames, decoding = decode(path, fps=5)
    assert (facts.expected_frames, frames[-1].time, decoding.problems) == (40, 39 / 5, [])


@pytest.mark.parametrize(
    ("name", "ticks", "options"),
    [
        ("variable-rate.mp4", [*range(20), *range(20, 40, 4)], {}),
        ("wrong-count.avi", [*range(10), *range(22, 40)], {"codec": "mjpeg", "pix_fmt": "yuvj420p"}),
    ],
)
def test_pauses_in_recording_keep_their_times(tmp_path, name, ticks, options):
    facts, frames, decoding = decode(record(tmp_path / name, ticks=ticks, **options), fps=99)
    assert [each.time for each in frames] == pytest.approx(np.array(ticks) / 10)
    assert (facts.expected_frames, facts.fps, decoding.problems) == (len(ticks), 10, [])


def test_frames_that_an_edit_hides_are_not_lost(tmp_path):
    facts, frames, decoding = decode(record(tmp_path / "trimmed.mp4", ticks=range(-5, 35)))
    assert (facts.expected_frames, len(frames), decoding.problems) == (35, 35, [])


def test_damage_is_passed_over_and_named(tmp_path):
    _, frames, decoding = decode(spoil(record(tmp_path / "damaged.mp4"), [14, 15]))
    assert 33 <= len(frames) == 40 - decoding.lost_frames <= 38
    assert frames[-1].time == pytest.approx(3.9)
    assert "could not be decoded at 1." in decoding.problems[0]


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.mp4", {"muxing": {"movflags": "+faststart"}}),
        ("a.avi", {"codec": "mpeg4"}),
        ("a.mkv", {"codec": "mpeg4"}),
        ("a.flv", {"codec": "flv"}),
    ],
)
def test_truncated_file_gives_what_is_there_and_counts_the_rest(tmp_path, name, options):
    _, frames, decoding = decode(truncate(record(tmp_path / name, **options), 24))
    assert (len(frames), decoding.lost_frames) == (24, 16)
    assert "cut short" in decoding.problems[-1]


def test_file_split_between_key_frames_is_counted_from_the_next(tmp_path):
    path = record(tmp_path / "split.ts")
    path.write_bytes(path.read_bytes()[packet_places(path)[4][0] :])
    facts, frames, decoding = decode(path)
    assert (facts.expected_frames, len(frames), decoding.lost_frames) == (30, 30, 6)


def test_size_change_is_scaled_and_time_goes_on(tmp_path):
    halves = [record(tmp_path / f"{n}.ts", scene(40, 48 * n, 64 * n)).read_bytes() for n in (1, 2)]
    (tmp_path / "both.ts").write_bytes(b"".join(halves))
    facts, frames, decoding = decode(tmp_path / "both.ts")
    assert (facts.height, facts.expected_frames) == (48, 80)
    assert [each.time for each in frames] == pytest.approx(np.arange(80) / 10)
    assert difference(frames[40].frame, next(scene())) < 5
    assert "size changes" in decoding.warnings[0]
    assert decoding.problems == []


@pytest.mark.parametrize("degrees", [90, 180, -90])
def test_rotation_is_applied_as_a_player_does(tmp_path, degrees):
    facts, frames, _ = decode(record(tmp_path / "rotated.mp4", scene(3), rotation=degrees))
    shown = np.rot90(next(scene()), degrees // 90)
    assert (facts.height, facts.width) == shown.shape[:2]
    assert difference(frames[0].frame, shown) < 5


def test_only_gives_the_same_frames_as_a_whole_pass(tmp_path):
    _, frames, whole = decode(record(tmp_path / "a.mp4"))
    some = list(Decoding(whole.source, 48, 64, only={3, 27}))
    assert [each.time for each in some] == [frames[3].time, frames[27].time]
    assert np.array_equal(some[1].frame.luma, frames[27].frame.luma)


def test_unusable_files_name_the_cause(tmp_path):
    other = record(tmp_path / "other.ts")
    contents = {
        "is empty": b"",
        "index": record(tmp_path / "whole.mp4").read_bytes()[:2000],
        "not a video": b"minutes of the meeting\n" * 200,
        "playlist": f"ffconcat version 1.0\nfile {other.name}\n".encode(),
        "not followed": f"#EXTM3U\n#EXT-X-TARGETDURATION:4\n#EXTINF:4,\n{other}\n#EXT-X-ENDLIST\n".encode(),
        "limit": b"YUV4MPEG2 W9000 H9000 F10:1 C420jpeg\nFRAME\n",
    }
    for cause, content in contents.items():
        path = tmp_path / ("bad.m3u8" if cause == "not followed" else "bad.mp4")
        path.write_bytes(content)
        with pytest.raises(InputError, match=rf"bad\.m.*{cause}"):
            decode(path)


@given(st.lists(st.tuples(st.floats(0, 0.999), st.binary(min_size=1, max_size=40)), min_size=1, max_size=4))
def test_any_damage_is_refused_or_survived(tmp_path_factory, changes):
    path = tmp_path_factory.mktemp("damage") / "a.mp4"
    data = bytearray(record(path, scene(12)).read_bytes())
    for share, junk in changes:
        start = int(share * len(data))
        data[start : start + len(junk)] = junk
    path.write_bytes(data)
    try:
        facts, frames, _ = decode(path)
    except InputError as error:
        assert str(path) in str(error)
    else:
        assert {each.frame.luma.shape for each in frames} == {(facts.height, facts.width)}
        assert (np.diff([each.time for each in frames]) > 0).all()


@given(st.lists(st.none() | st.floats(-1e5, 1e5), min_size=1))
def test_time_rises_from_zero_whatever_the_timestamps(stamps):
    timeline = Timeline(10)
    times = [timeline.advance(stamp) for stamp in stamps]
    assert times[0] == 0
    assert (np.diff(times) > 0).all()


def test_clock_comes_from_the_name_before_the_metadata(tmp_path):
    stamped = {"metadata": {"creation_time": "2025-01-02T03:04:05Z"}}
    named, _, _ = decode(record(tmp_path / "cam_20260314_081500.mp4", scene(2), **stamped))
    unnamed, _, _ = decode(record(tmp_path / "cam.mp4", scene(2), **stamped))
    assert named.clock == datetime(2026, 3, 14, 8, 15)
    assert unnamed.clock.astimezone() == datetime.fromisoformat("2025-01-02T03:04:05Z")
    assert named.fingerprint == unnamed.fingerprint != decode(record(tmp_path / "b.mp4"))[0].fingerprint


def test_file_that_vanishes_is_bad_input(tmp_path):
    with pytest.raises(InputError, match="no such file"):
        list(Decoding(Source(str(tmp_path / "gone.mp4"), "gone.mp4"), 48, 64))


def test_decoding_ahead_gives_the_same_frames_and_the_same_account(tmp_path):
    _, whole, plain = decode(spoil(record(tmp_path / "a.mp4"), [14, 15]))
    ahead = Decoding(plain.source, plain.height, plain.width, ahead=3)
    for expected, found in zip(whole, ahead, strict=True):
        assert found.time == expected.time
        assert np.array_equal(found.frame.luma, expected.frame.luma)
    assert ahead.problems == plain.problems != []
