"""A search by a phrase, on the rooms as one site. It needs --describer."""

import json
from collections.abc import Mapping
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd

import dsde
from benchmarks.scoreboard.cameras import choose
from benchmarks.scoreboard.figures import FIRST_ROWS
from benchmarks.scoreboard.stages import Board

NEEDS = "rooms"
PHRASE = "a person lying on the floor"


def measure(board: Board) -> dict[str, str]:
    if not board.settings.get("describer"):
        return {}
    rooms = choose(board.data, ["lecture", "coffee", "flat"])
    return search(board.data, {room.name: board.run(room, "describe").work for room in rooms})


def search(data: Path, workspaces: Mapping[str, Path]) -> dict[str, str]:
    """A result is a fall if its best moment lies between a fall's start and the end of the lying."""
    tables = (
        f'[cameras.{name}]\nfootage = "{name}"\nworkspace = {json.dumps(str(work))}\n'
        for name, work in workspaces.items()
    )
    with TemporaryDirectory() as folder:
        (site := Path(folder, "dsde.toml")).write_text("".join(tables))
        found = pd.DataFrame(dsde.find(site, PHRASE, limit=FIRST_ROWS))[["camera", "source", "source_frame"]]
    falls = pd.concat(pd.read_csv(data / f"rooms/{name}.csv").assign(camera=name) for name in workspaces)
    pairs = found.reset_index().merge(falls, on=["camera", "source"])
    right = pairs[pairs.source_frame.between(pairs.start_frame, pairs.end_frame)]
    distinct = len(right.drop_duplicates(["camera", "source", "start_frame"]))
    result = f"{right['index'].nunique()} of the first {len(found)} are falls, {distinct} different ones"
    return {f'`dsde find` "{PHRASE}" on the three rooms': result}
