from pathlib import Path

import pytest

from dsde.settings.baseline import BaselineSettings
from dsde.settings.classify import TrainSettings
from dsde.settings.detect import DetectSettings


@pytest.mark.parametrize(
    ("group", "name", "others"),
    [
        (BaselineSettings, "backbone", {"method": "patchcore"}),
        (TrainSettings, "backbone", {}),
        (DetectSettings, "detector", {}),
    ],
)
def test_a_file_may_be_given_as_a_path(group, name, others):
    assert str(getattr(group.parse({name: Path("a/b.onnx"), **others}), name)) == "a/b.onnx"
