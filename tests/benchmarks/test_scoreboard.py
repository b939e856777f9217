import pandas as pd
import pytest

from benchmarks.scoreboard import figures, parameters
from benchmarks.scoreboard.cameras import Camera
from benchmarks.scoreboard.methods import scaled_constants
from benchmarks.scoreboard.sweep import left_out_choices
from benchmarks.scoreboard.tables import Table
from dsde.errors import InputError
from dsde.store import tables

ACTS = pd.DataFrame({"start_frame": [100, 400], "end_frame": [200, 500], "earliest": [50, 350]})


@pytest.mark.parametrize(
    ("task", "outcomes", "found"),
    [
        ("falls", ["wrong", "right", "wrong", "wrong"], [True, False]),
        ("unusual", ["right", "repeat", "repeat", "right"], [True, True]),
    ],
)
def test_a_fall_is_found_by_where_an_incident_starts_and_other_acts_by_overlap(
    monkeypatch, task, outcomes, found
):
    monkeypatch.setattr(figures, "ranked", lambda rows: rows)
    rows = pd.DataFrame({"start_frame": [49, 50, 150, 300], "end_frame": [120, 60, 160, 450], "kind": "down"})
    judged = figures.judge(Camera("room", task, "room"), ACTS, rows)
    assert (judged.rows.outcome.tolist(), judged.acts.found.tolist()) == (outcomes, found)
    assert judged.first_right == [True, False, False, True]


def test_a_camera_has_no_say_in_the_value_that_it_is_judged_with():
    scores = {"low": {"a": 1.0, "b": 0.4, "c": 0.4}, "high": {"a": 0.0, "b": 0.5, "c": 0.5}}
    assert left_out_choices(scores) == {"a": "high", "b": "low", "c": "low"}


def test_a_parameter_is_changed_for_one_trial():
    with parameters.changed({"dsde.store.tables.PERIOD_FRAMES": 10}):
        assert tables.fixed_edges(0, 25) == [0, 10, 20]
    assert tables.fixed_edges(0, 25) == [0]
    with pytest.raises(InputError, match="has no NOTHING"), parameters.changed({"store.tables.NOTHING": 1}):
        pass


def test_measured_rows_are_rewritten_and_the_rest_of_the_page_is_kept(tmp_path):
    page = tmp_path / "accuracy.md"
    page.write_text("Before\n<!-- scores -->\n<!-- end -->\nAfter\n")
    Table("Method", ["F"], {"b": ["0.2"], "a": ["0.1"]}).write(page, "scores")
    Table("Method", ["F"], {"a": ["0.5"]}).write(page, "scores", ["a", "b"])
    table = "| Method | F |\n| --- | ---: |\n| a | 0.5 |\n| b | 0.2 |\n"
    assert page.read_text() == f"Before\n<!-- scores -->\n\n{table}\n<!-- end -->\nAfter\n"


def test_scaled_constants_are_the_papers_at_its_size():
    assert scaled_constants(540, 960) == {"window": 33, "min_area": 5500}
    assert scaled_constants(270, 480) == {"window": 17, "min_area": 1375}
