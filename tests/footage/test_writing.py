import av
import pytest

from dsde.footage.writing import write_video
from tests.support.recordings import decode, difference, scene


def test_odd_sized_video_is_fit_for_a_browser_and_keeps_its_picture(tmp_path):
    path = tmp_path / "a:b.mp4"
    assert write_video(path, scene(12, 47, 63), 29.97) == 12
    with av.open(f"file:{path}") as file:
        codec = file.streams.video[0].codec_context
        assert (codec.name, codec.pix_fmt) == ("h264", "yuv420p")
    assert path.read_bytes().index(b"moov") < path.read_bytes().index(b"mdat")
    facts, frames, _ = decode(path, size=(47, 63))
    assert (facts.height, facts.width, facts.fps, len(frames)) == (48, 64, pytest.approx(29.97), 12)
    assert difference(frames[0].frame, next(scene(1, 47, 63))) < 7


def test_failure_leaves_what_was_there(tmp_path):
    def failing():
        yield from scene(3)
        raise KeyboardInterrupt

    (tmp_path / "a.mp4").write_text("earlier")
    with pytest.raises(KeyboardInterrupt):
        write_video(tmp_path / "a.mp4", failing(), 10)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


def test_frames_keep_their_own_times_and_their_shape(tmp_path):
    times = [5, 6, 7, 7.1, 7.2]
    write_video(tmp_path / "a.mp4", scene(5), 10, times=times, pixel_aspect=4 / 3)
    assert [each.time for each in decode(tmp_path / "a.mp4")[1]] == pytest.approx([0, 1, 2, 2.1, 2.2])
    with av.open(str(tmp_path / "a.mp4")) as file:
        assert file.duration == pytest.approx(2.3e6)
        assert float(file.streams.video[0].sample_aspect_ratio) == pytest.approx(4 / 3)
