import pytest

from dsde.wording import format_time, inert


@pytest.mark.parametrize(
    ("seconds", "text"),
    [(0, "00:00"), (59.9, "00:59"), (299.9996, "05:00"), (3599.9999, "1:00:00"), (90_061, "25:01:01")],
)
def test_times(seconds, text):
    assert format_time(seconds) == text


def test_only_formulas_are_guarded():
    formulas = ["=1", "+1", "-1", "@a", "\t=1", " =1"]
    assert [inert(cell) for cell in formulas] == [f"'{cell}" for cell in formulas]
    assert inert("a=1\n=2") == "a=1\n=2"
