import pytest
from hypothesis import given
from hypothesis import strategies as st

from dsde.errors import InputError
from dsde.footage.sizing import working_size


@pytest.mark.parametrize(
    ("source", "requested", "expected"),
    [
        ((576, 768), None, (576, 768)),
        ((576, 1024), None, (576, 1024)),
        ((720, 1280), None, (540, 960)),
        ((1088, 1920), None, (544, 960)),
        ((1920, 1080), None, (960, 540)),
        ((4320, 7680), None, (540, 960)),
        ((2160, 3840), "source", (2160, 3840)),
        ((1080, 1920), "270x480", (270, 480)),
    ],
)
def test_sizes(source, requested, expected):
    assert working_size(*source, requested) == expected


@given(st.integers(600, 8000), st.integers(1200, 8000))
def test_large_footage_keeps_its_shape_near_the_usual_area(height, width):
    rows, columns = working_size(height, width)
    assert 0.74 < rows * columns / (540 * 960) < 1.26
    assert rows / columns == pytest.approx(height / width, rel=0.01)


@pytest.mark.parametrize(
    ("size", "cause"), [("source", "33 GB"), ("960x540", "mean 540x960"), ("2x4", "under")]
)
def test_unworkable_sizes_are_refused(size, cause):
    with pytest.raises(InputError, match=cause):
        working_size(4320, 7680, size)
