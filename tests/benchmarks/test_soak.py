import pytest

from benchmarks.soak import MOST_GROWTH, Soak


@pytest.mark.slow
def test_a_site_keeps_its_promises_through_every_mishap(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
    soak = Soak(tmp_path, days=9, cameras=["camera0", "camera1"], scans_a_day=1, frames=100, seed=0).play()
    assert soak.broken == []
    assert (len(soak.drawn) > 5, len(soak.confirmed) > 1, soak.kills > 1) == (True, True, True)
    assert all(max(values) > 0 for values in soak.sizes.values())
    assert soak.growth(list(range(1, 10))) > MOST_GROWTH  # as it would be if nothing were dropped
