import numpy as np
import pytest
from PIL import ExifTags, Image

from dsde.errors import InputError
from tests.support.recordings import decode, difference, scene

RGB = next(scene())


@pytest.mark.parametrize(
    ("name", "mode"),
    [
        ("a.png", "RGB"),
        ("a.png", "RGBA"),
        ("a.gif.png", "P"),
        ("a.jpg", "RGB"),
        ("a.jpg", "CMYK"),
        ("a.BMP", "RGB"),
    ],
)
def test_colour_stills_give_their_picture(tmp_path, name, mode):
    Image.fromarray(RGB).convert(mode, palette=Image.Palette.ADAPTIVE).save(tmp_path / name, quality=95)
    _, (decoded,), _ = decode(tmp_path)
    assert decoded.file == name
    assert difference(decoded.frame, RGB) < 4


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("a.png", np.uint8(100)),
        ("a.jpg", np.uint8(100)),
        ("a.png", np.uint16(25700)),
        ("a.pgm", np.uint16(25700)),
        ("a.tif", np.uint16(25700)),
        ("a.tif", np.float32(100 / 255)),
    ],
)
def test_grey_stills_of_any_depth_give_the_same_level(tmp_path, name, value):
    Image.fromarray(np.full((48, 64), value)).save(tmp_path / name)
    frame = decode(tmp_path)[1][0].frame
    assert frame.chroma is None
    assert (frame.luma == 100).all()


@pytest.mark.parametrize("name", ["a.jpg", "a.png", "a.tif"])
def test_exif_rotation_is_applied(tmp_path, name):
    exif = Image.Exif()
    exif[ExifTags.Base.Orientation] = 6
    Image.fromarray(RGB).save(tmp_path / name, exif=exif)
    facts, (decoded,), _ = decode(tmp_path)
    assert (facts.height, facts.width) == (64, 48)
    assert difference(decoded.frame, np.rot90(RGB, -1)) < 6


def test_large_jpeg_is_reduced(tmp_path):
    Image.fromarray(next(scene(1, 480, 640))).save(tmp_path / "a.jpg")
    facts, (decoded,), _ = decode(tmp_path, size=(48, 64))
    assert (facts.height, facts.width) == (480, 640)
    assert difference(decoded.frame, RGB) < 4


def test_bad_and_odd_sized_stills_are_accounted_for(tmp_path):
    for number, rgb in enumerate(scene(12), 1):
        Image.fromarray(rgb).save(tmp_path / f"f{number}.png")
    Image.fromarray(next(scene(1, 96, 128))).save(tmp_path / "f1.png")
    (tmp_path / "f3.png").write_bytes((tmp_path / "f3.png").read_bytes()[:90])
    (tmp_path / "f4.png").write_bytes(b"")
    facts, frames, decoding = decode(tmp_path, fps=2)
    assert (facts.height, facts.width, facts.expected_frames) == (48, 64, 12)
    assert [(each.file, each.time) for each in frames[1:3]] == [("f2.png", 0.5), ("f5.png", 2.0)]
    assert (len(frames), decoding.lost_frames) == (10, 2)
    assert [problem.split()[0] for problem in decoding.problems] == ["f3.png", "f4.png"]
    assert "1 frame of 96x128" in decoding.warnings[0]
    assert difference(frames[0].frame, RGB) < 4


def test_folder_with_no_readable_still_is_refused(tmp_path):
    (tmp_path / "a.jpg").write_text("no")
    with pytest.raises(InputError, match=r"a\.jpg: not a picture"):
        decode(tmp_path)


def test_snapshots_take_their_times_from_their_names(tmp_path):
    for time in ("081500", "081510", "081520", "081620"):
        Image.fromarray(RGB).save(tmp_path / f"gate_20260314_{time}.jpg")
    facts, frames, decoding = decode(tmp_path)
    assert (facts.fps, facts.fps_assumed) == (0.1, False)
    assert ([each.time for each in frames], decoding.warnings) == ([0, 10, 20, 80], [])
