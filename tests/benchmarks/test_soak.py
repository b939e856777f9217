import pytest

from benchmarks.soak import LEVEL, MOST_GROWTH, Soak


@pytest.mark.slow
def test_a_site_keeps_its_promises_through_every_mishap(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
    soak = Soak(tmp_path, days=9, cameras=["camera0", "camera1"], scans_a_day=1, frames=100, seed=0).play()
    assert soak.broken == []
    assert (len(soak.drawn) > 5, len(soak.confirmed) > 1, soak.kills > 1) == (True, True, True)
    assert all(max(soak.sizes[name]) > 0 for name in LEVEL)
    assert soak.growth(list(range(1, 10))) > MOST_GROWTH  # as it would be if nothing were dropped
