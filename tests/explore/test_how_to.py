"""Runs the code of docs/explore.md. `python -m tests.explore.test_how_to` draws its pictures again."""

import re
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory

import matplotlib
from matplotlib import pyplot

PAGE = Path(__file__).resolve().parents[2] / "docs/explore.md"


def run_page(pictures):
    matplotlib.use("agg")
    names = {}
    for code, picture in re.findall(
        r"```python\n(.*?)```(?:\n\n!\[[^]]*]\((.*?)\))?", PAGE.read_text(), re.S
    ):
        exec(code, names)
        if picture:
            assert pyplot.get_fignums(), f"nothing was drawn for {picture}"
            pyplot.savefig(pictures / Path(picture).name, dpi=72)
        pyplot.close("all")
    return names


def test_the_how_to_runs_and_draws_every_picture_it_shows(tmp_path):
    with chdir(tmp_path):
        names = run_page(tmp_path)
        assert names["work"].dsde.activity().max() > 0
    drawn = {path.name for path in tmp_path.glob("*.png")}
    assert len(drawn) == PAGE.read_text().count("![")
    assert drawn <= {path.name for path in (PAGE.parent / "images").iterdir()}


if __name__ == "__main__":
    with TemporaryDirectory() as scratch, chdir(scratch):
        run_page(PAGE.parent / "images")
