import pytest

import dsde
from dsde.errors import InputError
from tests.support.judging import judge


def test_a_sites_table_has_the_verdicts_of_this_moment_and_writes_nothing(site, gate):
    dismissed = judge(gate, 1, "dismissed", note="a drill")
    before = {file: file.stat().st_mtime_ns for file in site.parent.rglob("*")}
    incidents = dsde.read_table(site, "incidents")
    assert incidents.camera.tolist() == ["gate"] * 4 + ["yard"] * 4
    assert incidents.dropna(subset="verdict")[["camera", "incident", "verdict", "note"]].values.tolist() == [
        ["gate", dismissed, "dismissed", "a drill"]
    ]
    assert dsde.read_table(site, "verdicts", start="2026-03-16").incident.tolist() == [dismissed]
    assert dsde.read_table(site, "verdicts", end="2026-03-15").empty
    assert before == {file: file.stat().st_mtime_ns for file in site.parent.rglob("*")}


def test_rows_belong_to_the_day_on_which_they_begin(site):
    rows = dsde.read_table(site, "tracks", camera="yard", start="2026-03-15", end="2026-03-16")
    assert rows[["camera", "track"]].values.tolist() == [["yard", 1], ["yard", 2], ["yard", 3]]
    quiet = dsde.read_table(site, "tracks", start="2026-03-17", end="2026-03-17")
    assert quiet.empty and list(quiet.dtypes.items()) == list(rows.dtypes.items())


def test_a_table_never_lacks_a_camera_in_silence(site, gate):
    with pytest.raises(InputError, match="did you mean 'tracks'"):
        dsde.read_table(site, "track")
    next(gate.glob("runs/default/tracks.parquet/*")).unlink()
    with pytest.raises(dsde.DamagedStoreError, match="is missing"):
        dsde.read_table(site, "tracks")
