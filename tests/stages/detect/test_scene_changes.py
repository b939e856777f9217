import numpy as np
import pytest

from dsde.stages.detect.events import find_scene_changes


@pytest.mark.parametrize(
    ("runs", "expected"),
    [
        pytest.param([], [], id="nothing"),
        pytest.param([(0, 50)], [], id="steady"),
        pytest.param([(0, 100), (1, 100)], [100], id="switch"),
        pytest.param([(0, 5), (1, 5)], [5], id="ten frames"),
        pytest.param([(0, 50), (1, 30), (0, 50)], [50, 80], id="on and off"),
        pytest.param([(0, 50), (1, 3), (0, 50)], [], id="flash"),
        pytest.param([(0, 50), (1, 2), (0, 2), (1, 50)], [50], id="flicker"),
        pytest.param([(0, 50), (-1, 30), (1, 50)], [50], id="exposure settles"),
        pytest.param([(0, 50), (-1, 20)], [50], id="ends in unseen light"),
    ],
)
def test_changes(runs, expected):
    states = [state for state, length in runs for _ in range(length)]
    assert find_scene_changes(states, np.arange(len(states)) / 10).tolist() == expected
