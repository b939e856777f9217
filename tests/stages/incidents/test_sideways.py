import pandas as pd
import pytest

from dsde.stages.incidents.perspective import _is_sideways


@pytest.mark.parametrize("is_turned", [False, True])
def test_a_camera_on_its_side_is_noticed_though_half_of_the_tracks_begin_lying(is_turned):
    rows = [
        {"event": event, "track": 2 * event + lies, "time": 100 * event + 10 * lies + step / 5}
        | dict(zip(["x1", "y1"], (90, 30) if lies != is_turned else (30, 90), strict=True))
        for event in range(4)
        for lies in (False, True)
        for step in range(10)
    ]
    assert _is_sideways(pd.DataFrame(rows).assign(x0=0, y0=0, area=2700, resting=False)) == is_turned
