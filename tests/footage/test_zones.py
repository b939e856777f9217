import numpy as np
import pytest
from PIL import Image

from dsde.errors import InputError
from dsde.footage.zones import watched_pixels

SOURCE, WORKING = (100, 200), (50, 100)
BOTH = np.zeros(WORKING, bool)
BOTH[5:20, 10:30] = BOTH[30:40, 50:60] = True
FIRST = [[20, 10], [60, 10], [60, 40], [20, 40]]
SECOND = [[100, 60], [120, 60], [120, 80], [100, 80]]


def rows(pattern, polygons=(FIRST, SECOND), between=""):
    return between.join(
        "".join(pattern.format(x=x, y=y, name=name) for x, y in corners)
        for name, corners in zip("ab", polygons, strict=True)
    )


FILES = {
    "lines": "# gate\n" + rows("{x},{y} ", between="\n"),
    "rectangles": "20,10 60,40\n(100, 60), (120, 80)",
    "corner a line": rows("{x} {y}\n", between="\n"),
    "csv": "polygon,x,y\n" + rows("{name},{x},{y}\n"),
    "spreadsheet": "Zones;;\n;;\n Y ;X;Zone\n" + rows('"{y},0";{x};{name}\n') + ";;\n",
    "csv with no names": "x,y\n" + rows("{x},{y}\n", between=",\n"),
    "json": str([FIRST, SECOND]),
    "json objects": '{"a": [{"x": 20, "y": 10}, {"x": 60, "y": 40}], "b": [100, 60, 120, 80]}',
    "labelme": f'{{"size": [1, 2], "shapes": [{{"points": {FIRST}}}, {{"points": {SECOND}}}]}}',
}


@pytest.mark.parametrize("kind", FILES)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_region_files_give_the_same_pixels(tmp_path, kind, encoding):
    (tmp_path / "zones").write_text(FILES[kind], encoding, newline="\r\n")
    assert np.array_equal(watched_pixels([str(tmp_path / "zones")], [], SOURCE, WORKING), BOTH)


def test_includes_add_up_and_excludes_win():
    assert watched_pixels([], [], SOURCE, WORKING) is None
    assert np.array_equal(watched_pixels([], ["20,10 60,40", "100,60 120,80"], SOURCE, WORKING), ~BOTH)
    triangle = watched_pixels(["0,0 200,0 0,100"], ["-50,-50 20,20"], SOURCE, WORKING)
    assert triangle.sum() == 2500 - 100
    assert triangle[[0, 48, 48], [98, 0, 98]].tolist() == [True, True, False]


@pytest.mark.parametrize("kind", ["white", "ones", "red", "16-bit", "black on clear"])
def test_mask_images(tmp_path, kind):
    mask = BOTH.repeat(2, 0).repeat(2, 1).astype(np.uint8)
    pixels = {
        "white": mask * 255,
        "ones": mask,
        "red": np.dstack([mask * 255, mask * 0, mask * 0]),
        "16-bit": mask.astype(np.uint16) * 65535,
        "black on clear": np.dstack([mask * 0] * 3 + [mask * 255]),
    }
    Image.fromarray(pixels[kind]).save(tmp_path / "mask.png")
    assert np.array_equal(watched_pixels([str(tmp_path / "mask.png")], [], SOURCE, WORKING), BOTH)


@pytest.mark.parametrize(
    ("size", "colour", "cause"), [((100, 100), 255, "does not fit"), ((200, 100), 0, "black")]
)
def test_useless_masks_are_refused(tmp_path, size, colour, cause):
    Image.new("L", size, colour).save(tmp_path / "mask.png")
    with pytest.raises(InputError, match=cause):
        watched_pixels([], [str(tmp_path / "mask.png")], SOURCE, WORKING)


@pytest.mark.parametrize(
    ("region", "cause"),
    [
        ("10,10", "three or more"),
        ("10,10 20,20 30", "three or more"),
        ("500,500 600,600", "covers no pixel"),
        ("0.1,0.1 0.9,0.1 0.5,0.9", "source pixels"),
        ("10,5,10,5 50,5,10,5 50,5,40,5", "decimals with a point"),
        ("0,0 200,100", "nothing is left"),
        ("missing.csv", "no such file"),
    ],
)
def test_bad_regions_name_the_cause(region, cause):
    with pytest.raises(InputError, match=cause):
        watched_pixels([], [region], SOURCE, WORKING)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no polygon"),
        ("x,y\n1,2\n3,oops\n", "line 3, column y: 'oops'"),
        ('x,y\n"1,200",2\n', "ambiguous"),
        ("x;y\n1.200;2\n", "ambiguous"),
        ("zone,x,y\ngate #1,1,2\ngate #1,9,9\ngaet #1,5,5", "'gaet #1' has only one corner"),
        ("[[1, 2], [3, null], [5, 6]]", "missing"),
        ("[[1, 2],\n[3", "line 2 is not valid JSON"),
    ],
)
def test_bad_files_name_the_place(tmp_path, text, cause):
    (tmp_path / "zones").write_text(text)
    with pytest.raises(InputError, match=cause):
        watched_pixels([str(tmp_path / "zones")], [], SOURCE, WORKING)
