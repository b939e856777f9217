"""A format-1 run must read the same at every point of its migration."""

import itertools
import shutil

import numpy as np
import pandas as pd

from dsde.store import tables
from dsde.store.runs import Run
from dsde.store.workspace import Workspace
from tests.released.interface import SITE


class Killed(BaseException):
    pass


def contents(workspace):
    run = Run.open(workspace, "default")
    return [run.detections(), run.tracks(), run.events()], list(run.masks(run.scored_frames()[::5]))


def test_a_kill_at_any_point_of_the_migration_loses_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(tables, "PERIOD_FRAMES", 128)
    shutil.unpack_archive(SITE, tmp_path)
    workspace, run = Workspace(tmp_path / "workspaces/gate"), tmp_path / "workspaces/gate/runs/default"
    original, (rows, masks) = shutil.copytree(run, tmp_path / "original"), contents(workspace)
    assert set(rows[1].label) == {"safe", "unsafe"}

    def migrate(allowed):
        steps = itertools.count()

        def or_die(action):
            def act(*arguments, **options):
                if next(steps) == allowed:
                    raise Killed
                action(*arguments, **options)

            return act

        with monkeypatch.context() as patch:
            for name in ("write_bytes", "remove"):
                patch.setattr(Workspace, name, or_die(getattr(Workspace, name)))
            try:
                Run.open(workspace, "default").migrate()
            except Killed:
                return False
        return True

    for allowed in itertools.count():
        shutil.rmtree(run)
        shutil.copytree(original, run)
        finished = migrate(allowed)
        for _ in range(2):
            found_rows, found_masks = contents(workspace)
            for found, expected in zip(found_rows, rows, strict=True):
                pd.testing.assert_frame_equal(found, expected)
            np.testing.assert_array_equal(found_masks, masks)
            assert migrate(None)
        pd.testing.assert_frame_equal(pd.read_parquet(run / "detections.parquet"), rows[0])
        if finished:
            break
    assert allowed > 15
