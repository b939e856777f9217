import av
import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dsde.footage.pixels import Orientation, frame_from_video, resize
from dsde.footage.sizing import working_size
from dsde.frames import chroma_shape
from tests.support.recordings import decode, flat, record


@pytest.mark.parametrize("pix_fmt", ["yuv420p", "yuv420p10le"])
@pytest.mark.parametrize("full_range", [False, True])
@pytest.mark.parametrize("matrix", [None, 709])
def test_colours_are_right_in_any_range_and_matrix(tmp_path, pix_fmt, full_range, matrix):
    colours = [(220, 30, 30), (20, 200, 40), (30, 40, 220), (32, 32, 32)]
    pictures = [picture for colour in colours for picture in flat(colour, 1)]
    path = record(
        tmp_path / "a.mkv", pictures, codec="ffv1", pix_fmt=pix_fmt, full_range=full_range, matrix=matrix
    )
    frames = [each.frame for each in decode(path)[1]]
    assert np.abs([frame.to_rgb()[20, 20] for frame in frames] - np.array(colours)).max() <= 3
    assert [frame.chroma is None for frame in frames] == [False, False, False, True]
    assert abs(int(frames[3].luma[0, 0]) - 32) <= 1


def test_grey_video_has_no_chroma(tmp_path):
    frame = decode(record(tmp_path / "a.mkv", flat((77, 77, 77)), codec="ffv1", pix_fmt="gray"))[1][0].frame
    assert frame.chroma is None
    assert (frame.luma == 77).all()


def test_a_speck_of_colour_in_a_grey_frame_is_kept():
    rgb = np.full((96, 96, 3), 100, np.uint8)
    rgb[10:14, 10:14] = (255, 0, 0)
    picture = av.VideoFrame.from_ndarray(rgb, "rgb24").reformat(format="yuv420p")
    assert frame_from_video(picture, 96, 96).chroma is not None


@given(*[st.integers(8, 70)] * 4, st.integers(0, 3), st.sampled_from([1, 2]))
def test_any_size_gives_whole_contiguous_planes(rows, columns, height, width, turns, colorspace):
    rgb = np.full((rows, columns, 3), (200, 90, 40), np.uint8)
    picture = av.VideoFrame.from_ndarray(rgb, "rgb24").reformat(format="yuv420p")
    picture.colorspace = colorspace
    luma, chroma = frame_from_video(picture, height, width, Orientation(turns))
    assert (luma.shape, chroma.shape) == ((height, width), chroma_shape(height, width))
    assert luma.flags.c_contiguous
    assert chroma.flags.c_contiguous
    assert np.ptp(luma) <= 2


@pytest.mark.parametrize("factor", [2, 2.67, 8])
def test_reducing_averages_noise_as_an_area_filter_does(factor):
    noise = np.random.default_rng(0).integers(0, 256, (int(60 * factor), int(80 * factor)), np.uint8)
    assert resize(noise, 60, 80).std() < 1.2 * cv2.resize(noise, (80, 60), interpolation=cv2.INTER_AREA).std()


def test_8k_video_is_reduced_to_the_usual_size(tmp_path):
    picture = np.zeros((4320, 7680, 3), np.uint8)
    picture[:, 3840:] = 200
    path = record(tmp_path / "8k.avi", [picture], codec="mjpeg", pix_fmt="yuvj420p")
    facts, (decoded,), _ = decode(path, size=working_size(4320, 7680))
    assert (facts.height, decoded.frame.luma.shape) == (4320, (540, 960))
    assert decoded.frame.luma[0, [478, 481]].tolist() == pytest.approx([0, 200], abs=2)
