import numpy as np
import pytest
from PIL import Image

from dsde.errors import InputError
from dsde.labels.crops import list_crops, read_crop


@pytest.mark.parametrize(
    ("names", "events"),
    [
        (["safe/event07_frame1.jpg", "Unsafe/event7_frame9.jpg", "safe/event8_frame20.jpg"], 2),
        (["safe/monday/1.jpg", "safe/monday/x.jpg", "unsafe/tuesday/1.jpg"], 2),
        (["safe/cam1_001.png", "safe/cam1_002.png", "unsafe/cam2_001.png"], 2),
        (["safe/000001-1.jpg", "safe/000002-2.jpg", "unsafe/000003-3.jpg"], 1),
    ],
)
def test_pictures_of_one_event_are_grouped(tmp_path, names, events):
    for name in [*names, "unlabelled/1.jpg", "safe/notes.txt", ".trash/1.jpg", "loose.jpg"]:
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()
    crops = list_crops(tmp_path)
    assert crops.label.value_counts().to_dict() == {"safe": 2, "unsafe": 1}
    assert crops.event.nunique() == events


def test_a_folder_without_classes_is_refused(tmp_path):
    (tmp_path / "1.jpg").touch()
    with pytest.raises(InputError, match="a folder for each class"):
        list_crops(tmp_path)


def test_sixteen_bit_grey_is_scaled(tmp_path):
    Image.fromarray(np.full((4, 5), 100 * 256, np.uint16)).save(tmp_path / "1.png")
    np.testing.assert_array_equal(read_crop(tmp_path / "1.png"), np.full((4, 5, 3), 100))
