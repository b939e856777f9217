import pytest

from dsde.errors import InputError
from dsde.labels.matching import FrameMatcher
from dsde.labels.tables import parse_table
from tests.support.labelled import index_of, index_of_stills

VIDEOS = index_of(a=10, b=5)


@pytest.mark.parametrize(
    ("stills", "names", "frames"),
    [
        (["x.jpg", "é.jpg"], ["C:\\data\\E\u0301.JPG", "x.png", "y.jpg"], [1, 0, -1]),
        (["d1/x.jpg", "d2/x.jpg"], ["all/d2/x.jpg", "d1/x.txt"], [1, 0]),
        (["in000469.jpg", "in000470.jpg"], ["gt000470.png", "gt000471.png"], [1, -1]),
        (["CaVignal_000011.png", "CaVignal_000012.png"], ["gt000012.png"], [1]),
        (["f_1.jpg", "f_2.jpg"], ["f_2_jpg.rf.0a1b.txt"], [1]),
        (["cam2_01.jpg", "cam2_02.jpg"], ["cam1_01.jpg"], [-1]),
        (["east_01.jpg", "east_02.jpg"], ["east_01.jpg", "west_02.jpg"], [0, -1]),
    ],
)
def test_stills_match_by_name_and_only_failing_that_by_number(stills, names, frames):
    assert FrameMatcher(index_of_stills(*stills), "l").pictures(names).tolist() == frames


@pytest.mark.parametrize(
    ("names", "frames", "notes"),
    [
        (["b_0.jpg", "a_0003.jpg", "c_1.jpg", "a_10.jpg"], [10, 3, -1, -1], 0),
        (["a/0000.jpg", "b/0000.jpg"], [0, 10], 0),
        (["b_1.txt", "b_5.txt"], [10, 14], 0),  # 5 of 5 frames: these count from 1
        (["b_2.txt"], [12], 1),
        (["000000.png", "000012.png"], [0, 12], 0),
        (["c_1.jpg", "d_2.jpg"], [-1, -1], 0),
        (["c/1.jpg", "d/1.jpg"], [-1, -1], 0),
    ],
)
def test_pictures_of_video_match_by_their_number(names, frames, notes):
    matcher = FrameMatcher(VIDEOS, "l")
    assert matcher.pictures(names).tolist() == frames
    assert len(matcher.notes) == notes


@pytest.mark.parametrize(
    ("text", "first", "frames"),
    [
        ("source,frame\nclips/b.mp4,1\na,9\na.mp4,10\n", None, [11, 9, -1]),
        ("source,frame\nb.mp4,1\nb.mp4,0\n", 1, [10, -1]),
        ("frame\n14\n15\n", None, [14, -1]),
        ("frame,source,source_frame\n99,b.mp4,2\n", None, [12]),
    ],
)
def test_rows_match_by_the_columns_that_they_have(text, first, frames):
    assert FrameMatcher(VIDEOS, "l", first).rows(parse_table(text, "l")).tolist() == frames


def test_a_video_in_another_folder_is_another_video():
    matcher = FrameMatcher(index_of(**{"mon/a": 3}), "l")
    assert matcher.within(["tue/a.mp4", "a.mp4"], [1, 1]).tolist() == [-1, 1]


def test_a_name_that_fits_two_files_is_refused():
    with pytest.raises(InputError, match=r"could be 'd1/x\.jpg' or 'd2/x\.jpg'"):
        FrameMatcher(index_of_stills("d1/x.jpg", "d2/x.jpg"), "l").pictures(["x.jpg"])


def test_a_video_needs_frame_numbers():
    with pytest.raises(InputError, match="need a frame column"):
        FrameMatcher(VIDEOS, "l").pictures(["a.mp4"])
