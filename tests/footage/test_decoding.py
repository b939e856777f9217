import struct
from fractions import Fraction

import av
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dsde.errors import InputError
from dsde.footage.decoding import Decoding
from dsde.footage.discovery import Source
from dsde.footage.video import Timeline
from tests.support.recordings import (
    decode,
    difference,
    flat,
    fragments,
    packet_places,
    record,
    scene,
    spoil,
    truncate,
)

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
    facts, frames, decoding = decode(record(tmp_path / name, ticks=ticks, **options))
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
    assert "size changes" in decoding.warnings[-1]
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


def test_a_given_rate_replaces_the_files_own(tmp_path):
    facts, frames, _ = decode(record(tmp_path / "timelapse.mp4", scene(5), fps=30), fps=0.2)
    assert (facts.fps, facts.duration, [each.time for each in frames]) == (0.2, 25, [0, 5, 10, 15, 20])


def test_timestamps_that_restart_are_no_leap_of_a_day(tmp_path):
    halves = [
        record(tmp_path / "half.ts", scene(20), ticks=range(n, n + 20)).read_bytes() for n in (36_000, 0)
    ]
    (tmp_path / "both.ts").write_bytes(b"".join(halves))
    facts, frames, decoding = decode(tmp_path / "both.ts")
    assert [each.time for each in frames] == pytest.approx(np.arange(40) / 10)
    assert facts.duration == pytest.approx(4)
    assert "restart or are wrong at 2.0 s" in decoding.warnings[0]


@pytest.mark.parametrize("packet", [12, 13])
def test_one_wrong_timestamp_shifts_no_other_frame_and_a_pause_stays(tmp_path, packet):
    ticks = np.r_[0:30, 600:610] + 32_000 * (
        packet % 2
    )  # so that the bit is set in one file, and clear in the other
    path = record(tmp_path / "a.ts", ticks=ticks.tolist(), encoding={"bf": "0"})
    data = bytearray(path.read_bytes())
    data[data.index(b"\0\0\1\xe0", packet_places(path)[packet][0]) + 10] ^= 0x40  # 2,983 s
    path.write_bytes(data)
    facts, frames, decoding = decode(path)
    assert [each.time for each in frames] == pytest.approx((ticks - ticks[0]) / 10)
    assert "restart or are wrong at 1." in decoding.warnings[0]
    assert facts.duration < 62


def test_an_avi_of_several_parts_is_seen_to_be_cut_in_a_later_one(tmp_path):
    path = record(tmp_path / "a.avi", codec="mjpeg", pix_fmt="yuvj420p")
    data, (second, cut) = path.read_bytes(), (packet_places(path)[n][0] - 8 for n in (16, 24))
    first, movi = bytearray(data[:second]), data.index(b"movi")
    first[4:8], first[movi - 4 : movi] = struct.pack("<I", second - 8), struct.pack("<I", second - movi)
    rest = len(data) - second
    path.write_bytes(
        first
        + struct.pack("<4sI8sI4s", b"RIFF", rest + 16, b"AVIXLIST", rest + 4, b"movi")
        + data[second:cut]
    )
    _, frames, decoding = decode(path)
    assert (len(frames), decoding.lost_frames) == (24, 16)


@pytest.mark.parametrize("degrees", [0, 90, 180, -90])
def test_a_mirror_is_applied_as_a_player_does(tmp_path, degrees):
    _, frames, _ = decode(record(tmp_path / "mirrored.mp4", scene(3), rotation=degrees, mirrored=True))
    assert difference(frames[0].frame, np.rot90(next(scene()), degrees // 90)[:, ::-1]) < 5


@pytest.mark.parametrize(("codec", "pix_fmt"), [("ffv1", "gray"), ("libx265", "gray"), ("ffv1", "gray10le")])
def test_grey_of_limited_range_is_stretched(tmp_path, codec, pix_fmt):
    path = record(tmp_path / "a.mkv", flat(43), codec=codec, pix_fmt=pix_fmt, range_tag=1)
    assert decode(path)[1][0].frame.luma.mean() == pytest.approx(31, abs=1)


def test_a_format_that_only_cameras_write_is_read(tmp_path):
    with av.open(str(record(tmp_path / "raw.h264", encoding={"bf": "0"}))) as raw:
        packets = [packet for packet in raw.demux() if packet.size]
    body = [
        struct.pack("<4sIII", b"HXVF", each.size, 100 * n, 2 - each.is_keyframe) + bytes(each)
        for n, each in enumerate(packets)
    ]
    (tmp_path / "A260314_081500_081504.264").write_bytes(
        struct.pack("<4sIII", b"HXVS", 64, 48, 0) + b"".join(body)
    )
    assert len(decode(tmp_path / "A260314_081500_081504.264")[1]) == 40


def test_a_fragment_is_read_with_its_streams_header(tmp_path):
    first, second, *_ = fragments(tmp_path, scene(), lambda n: f"chunk{n}.m4s")
    _, frames, decoding = decode(second)
    assert (len(frames), decoding.problems) == (10, [])
    assert difference(frames[0].frame, list(scene())[10]) < 5
    (tmp_path / "init.mp4").unlink()
    with pytest.raises(InputError, match=r"chunk0\.m4s.*needs the init\.mp4"):
        decode(first)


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
