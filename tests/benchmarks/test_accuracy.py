from benchmarks.accuracy import scaled_constants
from benchmarks.accuracy_tables import PETS, SEQUENCES, rewrite_tables

TITLES = {"robust": "Smoothed", "robust-cd": "Plain", "mog2": "MOG2"}


def result(value):
    names = ("pixel_f1", "image_f1", "mean_iou", "median_iou", "box_f1", "idf1", "seconds_per_frame")
    return {sequence: dict.fromkeys(names, value) for sequence in (*SEQUENCES, PETS)}


def test_measured_rows_are_rewritten_and_the_rest_of_the_page_is_kept(tmp_path):
    page = tmp_path / "accuracy.md"
    page.write_text(
        "".join(f"Words\n<!-- {name} -->\n<!-- end -->\n" for name in ("summary", "sequences", "ablation"))
    )
    rewrite_tables(page, TITLES, {"mog2": result(0.25), "robust": result(0.1)})
    rewrite_tables(page, TITLES, {"robust": result(0.5), "robust-cd": result(0.75)})
    text = page.read_text()
    assert (text.count("Words"), text.count("| MOG2 | 0.250"), text.count("| Smoothed | 0.500")) == (3, 2, 2)
    assert "0.100" not in text
    assert "| `robust` | −0.250 |" in text
    rewrite_tables(page, TITLES, {"mog2": {"office": result(0.4)["office"]}})
    assert "| MOG2 |  | 0.400 |  |" in page.read_text()


def test_scaled_constants_are_the_papers_at_its_size():
    assert scaled_constants(540, 960) == {"window": 33, "min_area": 5500}
    assert scaled_constants(270, 480) == {"window": 17, "min_area": 1375}
