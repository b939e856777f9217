import pytest

from benchmarks.soak import Soak


@pytest.mark.slow
def test_a_site_keeps_its_promises_through_every_mishap(tmp_path):
    soak = Soak(tmp_path, days=5, cameras=["camera0", "camera1"], scans_a_day=2, frames=100, seed=0).play()
    assert soak.broken == []
    assert len(soak.drawn) > 5
    assert len(soak.confirmed) > 1
    assert len(list(tmp_path.glob("workspaces/camera0/frames.zarr/luma/c/*"))) <= 2 * 8
