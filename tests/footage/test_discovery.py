import os

import pytest

from dsde.errors import InputError
from dsde.footage.discovery import find_footage


def touch(root, *names):
    for name in names:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).touch()
    return [root / name for name in names]


def names(*inputs):
    return [source.name for source in find_footage(inputs)[0]]


def test_folders_are_searched_in_natural_order_without_clutter(tmp_path):
    touch(tmp_path, "day10/a.MP4", "day2/c10.dav", "day2/c9.dav", "day2/c9.jpg", "day2/mask.png", "notes.txt")
    touch(tmp_path, "._a.mp4", ".trash/b.mp4", "@eaDir/c.mp4", "work/frames.zarr/zarr.json", "work/clip.mp4")
    assert names(tmp_path) == ["day2/c9.dav", "day2/c10.dav", "day10/a.MP4"]


def test_stills_are_one_recording_whether_given_as_a_folder_or_as_files(tmp_path):
    stills = [f"f{number}.png" for number in range(1, 13)]
    files = touch(tmp_path / "cam", *stills, "Thumbs.db", "._f1.png")[:12]
    for inputs, name in (([tmp_path / "cam"], "."), (sorted(files), "."), ([tmp_path], "cam")):
        (source,), _ = find_footage(inputs)
        assert (source.name, source.stills) == (name, tuple(stills))


def test_the_same_file_is_taken_once_by_any_route(tmp_path):
    (video,) = touch(tmp_path, "cam/a.mp4")
    (tmp_path / "cam/b.mp4").symlink_to(video)
    (tmp_path / "cam/loop").symlink_to(tmp_path)
    assert names(video, tmp_path / "cam", video) == ["a.mp4"]


def test_clashing_names_gain_their_folders(tmp_path):
    assert names(*touch(tmp_path, "mon/cam.mp4", "tue/cam.mp4", "x.mp4")) == [
        "mon/cam.mp4",
        "tue/cam.mp4",
        "x.mp4",
    ]


def test_a_chosen_order_stands_and_a_shells_is_mended(tmp_path):
    one, ten, two = touch(tmp_path, "c1.mp4", "c10.mp4", "c2.mp4")
    assert names(one, ten, two) == ["c1.mp4", "c2.mp4", "c10.mp4"]
    assert names(two, one, ten) == ["c2.mp4", "c1.mp4", "c10.mp4"]


def test_broken_link_is_listed_as_skipped(tmp_path):
    (tmp_path / "a.mp4").symlink_to(tmp_path / "nowhere")
    sources, skipped = find_footage([tmp_path])
    assert (sources, [each.path for each in skipped]) == ([], [str(tmp_path / "a.mp4")])


def test_name_in_a_legacy_code_page_becomes_valid_text(tmp_path):
    try:
        touch(tmp_path, os.fsdecode(b"S\xfcd.mp4"))
    except (OSError, UnicodeError):
        pytest.skip("this file system takes only Unicode names")
    assert names(tmp_path) == ["S\\xfcd.mp4"]


@pytest.mark.parametrize(
    ("given", "cause"), [("nowhere.mp4", "no such"), ("", "no such"), ("file://a", "not a URL")]
)
def test_what_is_not_there_is_refused(given, cause):
    with pytest.raises(InputError, match=cause):
        find_footage([given])
