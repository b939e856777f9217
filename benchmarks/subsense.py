"""SuBSENSE (St-Charles, Bilodeau and Bergevin, 2015), an optional peer for `benchmarks.scoreboard`.

It comes from BGSLibrary: `apt-get install libopencv-dev cmake`, then `pip install pybgs`.
"""

from collections.abc import Iterable, Iterator
from contextlib import chdir
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from dsde.frames import Image
from dsde.methods.baselines.contract import Mask
from dsde.stages.evaluate.baseline import one_thread, run_subtractor
from dsde.store.cube import Cube
from dsde.store.workspace import Workspace


def is_installed() -> bool:
    return find_spec("pybgs") is not None


class Subsense:
    def masks(self, pictures: Iterable[Image]) -> Iterator[Mask]:
        import pybgs

        model = pybgs.SuBSENSE()
        for picture in pictures:
            yield np.asarray(model.apply(np.ascontiguousarray(picture[..., ::-1]))) > 127


def run_subsense(work: Path, run: str) -> None:
    cube = Cube.open(Workspace(work))
    # BGSLibrary writes its settings into the current folder.
    with one_thread(), TemporaryDirectory() as folder, chdir(folder):
        Path("config").mkdir()
        settings = {"method": "subsense", "masks": True}
        run_subtractor(cube, run, Subsense(), np.arange(cube.frames), settings)
