"""What a search of a whole site costs, against reading the same tables with pandas.

    python -m benchmarks.search [--cameras 20] [--days 30]

One camera's stored results are made up, and the others are hard links to its files. It records all day at 25
frames a second, and sees 1,667 tracks a day. Each has 100 detections, 2 colours and 4 vectors of 768 values.
The phrase's vector is cached, so the describer's own time is left out.
"""

import argparse
import hashlib
import logging
import os
import resource
import shutil
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import asdict, replace
from datetime import UTC, datetime, timedelta
from functools import partial
from itertools import pairwise
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd

import dsde
from benchmarks.footage import FPS, SCRATCH
from dsde.frames import BOX
from dsde.networks.describer import unit
from dsde.settings.find import COLOURS
from dsde.site.query import sql
from dsde.stages.describe.appearance import VECTORS, Appearance
from dsde.stages.describe.colour import Colour
from dsde.stages.describe.sketches import write_sketches
from dsde.stages.describe.vectors import read_vectors
from dsde.stages.describe.vocabulary import caption
from dsde.store import tables
from dsde.store.catalogue import Catalogue, Page
from dsde.store.compaction import MERGED_FRAMES
from dsde.store.cube import Cube
from dsde.store.features import phrase_cache
from dsde.store.recordings import Recording
from dsde.store.records import write_compressed_json
from dsde.store.run_record import RunRecord, StageProgress
from dsde.store.runs import Run
from dsde.store.workspace import Workspace

FIRST_DAY = datetime(2026, 3, 1)
FILE_FRAMES, FILES_PER_PAGE = 900 * FPS, 47
TRACK_EVERY, TRACK_FRAMES = 1296, 100
DESCRIBER = {"name": "made up", "sha256": "a" * 64, "text": "b" * 64, "width": 768, "size": [224, 224]}
PHRASE, ZONE = "a person lying on the floor", "600,500 1300,500 1500,900 400,900"

_MEAN, _TARGET = unit(np.random.default_rng(0).normal(size=(2, DESCRIBER["width"])))


def make_camera(work: Path, days: int) -> None:
    workspace, frames = Workspace(work), days * 86_400 * FPS
    _write_catalogue(workspace, frames)
    merged = frames // MERGED_FRAMES * MERGED_FRAMES
    edges = [*range(0, merged, MERGED_FRAMES), *range(merged, frames, tables.PERIOD_FRAMES)]
    run = Run(workspace, "default", RunRecord(frames=frames, scored=frames, edges=edges, describer=DESCRIBER))
    for period in run.periods:
        for table, rows in _tables(period).items():
            run.write(table, period, rows)
        write_sketches(run, period)
    run.record.stages = dict.fromkeys(("describe", "incidents"), StageProgress(key="", until=frames))
    run.record.fingerprint = "made up"
    run.save()
    key = hashlib.sha256(caption(PHRASE).encode()).digest()
    phrase_cache(workspace, DESCRIBER["text"]).write("phrases", {key: _TARGET})


def _write_catalogue(workspace: Workspace, frames: int) -> None:
    recordings = []
    for offset in range(0, frames, FILE_FRAMES):
        clock = FIRST_DAY + timedelta(seconds=offset / FPS)
        name = f"{clock:%Y%m%d_%H%M%S}.mp4"
        facts = dict.fromkeys(("id", "content", "name", "path"), name) | {"size": 1, "stills": False}
        facts |= {"offset": offset, "frames": FILE_FRAMES, "height": 1080, "width": 1920, "colour_from": 0}
        facts |= {"fps": FPS, "fps_setting": None, "fps_assumed": False, "stored": False, "utc_offset": 0}
        facts |= {"start_time": offset / FPS, "duration": FILE_FRAMES / FPS, "clock": clock.isoformat()}
        recordings.append(Recording(**facts, modified=clock.replace(tzinfo=UTC).timestamp()))
    pages = []
    for first, stop in pairwise(range(0, len(recordings), FILES_PER_PAGE)):
        members = recordings[first:stop]
        pages.append(Page(first, stop, members[0].offset, members[-1].stop).timed(members))
        write_compressed_json(workspace, pages[-1].key, {"recordings": list(map(asdict, members))})
    catalogue = Catalogue(workspace, tuple(pages), tuple(recordings[pages[-1].stop :]), colour=True)
    for each in catalogue.latest:  # of the packed ones, a search by whole days reads no times
        workspace.write_json(each.timing_key, {"times": (np.arange(FILE_FRAMES) / FPS).tolist()})
    replace(Cube.empty(workspace, 270, 480), recordings=catalogue.reindexed(), timezone="UTC").save()


def _tables(period: range) -> dict[str, pd.DataFrame]:
    """People who walk in straight lines. One crop in 5,000 is more or less like the phrase."""
    random = np.random.default_rng(period.start)
    ids = np.arange(-(-period.start // TRACK_EVERY), (period.stop - TRACK_FRAMES) // TRACK_EVERY + 1)
    track, step = np.repeat(ids, TRACK_FRAMES), np.tile(np.arange(TRACK_FRAMES), len(ids))
    ends = random.uniform((50, 250), (1870, 1080), (2, len(ids), 2)).repeat(TRACK_FRAMES, axis=1)
    x, y = (ends[0] + (ends[1] - ends[0]) * (step / TRACK_FRAMES)[:, None]).T
    frame = track * TRACK_EVERY + step
    clock = np.datetime64(FIRST_DAY, "us") + frame * (1_000_000 // FPS)
    place = {"source": pd.Series(frame // FILE_FRAMES).astype("str") + ".mp4", "clock": clock}
    place |= {
        "source_frame": frame % FILE_FRAMES,
        "source_time": frame % FILE_FRAMES / FPS,
        "time": frame / FPS,
    }
    seen = pd.DataFrame({"frame": frame, "track": track, "detection": track * TRACK_FRAMES + step, **place})
    seen[BOX] = np.column_stack([x - 40, y - 200, x + 40, y]).astype(np.int64)
    seen = seen.assign(foot_x=x, foot_y=y, score=random.random(len(x)), unusual=random.random(len(x)))
    seen["object"] = np.where(track % 5, "person", "vehicle")
    tracks = seen[step == 0].rename(columns={"frame": "start_frame"})[
        ["track", "start_frame", "clock", "object"]
    ]
    colours, crops = (
        seen.loc[step % every == 10, ["frame", "detection", "track", *BOX]] for every in (50, 25)
    )
    colours[list(COLOURS)] = (
        random.dirichlet([0.3] * len(COLOURS), len(ids)).repeat(2, axis=0).astype(np.float32)
    )
    vectors = _MEAN + 0.5 * unit(random.standard_normal((len(crops), len(_MEAN)), np.float32))
    vectors += (
        (random.random(len(crops)) < 2e-4)[:, None] * random.uniform(0.05, 0.15, (len(crops), 1)) * _TARGET
    )
    packed = [each.tobytes() for each in unit(vectors).astype(Appearance.dtype)]
    return {
        tables.DETECTIONS: seen,
        tables.TRACKS: tracks.assign(end_frame=tracks.start_frame + TRACK_FRAMES - 1),
        Colour.table: colours.assign(key=Colour().key),
        VECTORS: crops.assign(vector=packed, key=Appearance(DESCRIBER).key),
    }


def make_site(cameras: int, days: int) -> Path:
    folder = SCRATCH / f"search-{days}"
    if not (folder / "workspaces/0/cache").exists():
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:  # whose memory is not the search's
            pool.submit(make_camera, folder / "workspaces/0", days).result()
    for number in range(1, cameras):
        if not (work := folder / f"workspaces/{number}").exists():
            shutil.copytree(work.with_name("0"), work, copy_function=os.link)
    lines = (
        f'[cameras.{each}]\nfootage = "{each}"\nworkspace = "workspaces/{each}"\n' for each in range(cameras)
    )
    (config := folder / f"{cameras}.toml").write_text("".join(lines))
    return config


def timed(work: Callable[[], object]) -> tuple[float, float]:
    """CPU seconds, and seconds by the clock."""
    cpu, clock = time.process_time(), time.perf_counter()
    work()
    return time.process_time() - cpu, time.perf_counter() - clock


def measure(cameras: int, days: int) -> dict[str, tuple[float, float]]:
    config = make_site(cameras, days)
    last = FIRST_DAY.date() + timedelta(days - 1)
    week = {"start": last - timedelta(min(days, 7) - 1), "end": last}
    searches = {
        "A person in red, last week": {**week, "object": "person", "colour": "red"},
        "A person in red, ever": {"object": "person", "colour": "red"},
        "An area of one camera, ever": {"camera": "0", "zone": ZONE},
        "A phrase, ever": {"phrase": PHRASE},
    }
    dsde.find(config, PHRASE, camera="0", start=last)  # imports, and the compiled kernel
    print(f"{cameras} cameras, {days} days, {cameras * days * 86_400 * FPS // TRACK_EVERY:,} tracks")
    print(f"  {'CPU seconds (and by the clock)':32}{'a first search':>18}{'the next':>18}")
    spent = {}
    for title, search in searches.items():
        sql._kept.clear()
        other = search | ({"colour": "blue"} if "colour" in search else {})
        first, later = (timed(partial(dsde.find, config, **each)) for each in (other, search))
        cells = (f"{cpu:.2f} ({clock:.2f})".rjust(18) for cpu, clock in (first, later))
        print(f"  {title:32}", *cells, sep="", flush=True)
        spent[title] = first[0], later[0]
    print(f"  At most {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB")
    return spent


def compare_with_pandas(cameras: int, days: int, spent: dict[str, tuple[float, float]]) -> None:
    """On one camera, scaled up. It also checks that the sketches lose none of the best tracks."""
    config = make_site(cameras, days)
    run, scores = Run.open(Workspace(config.parent / "workspaces/0"), "default"), []

    def score_every_vector() -> None:
        for period in run.periods:
            rows, vectors = read_vectors(run, period.start, period.stop)
            scores.append(pd.Series(vectors @ _TARGET, rows.track))

    for title, work in {
        "A person in red, ever": lambda: run.read(Colour.table).merge(run.tracks(), on="track"),
        "A phrase, ever": score_every_vector,
    }.items():
        first, later = timed(work)[0] * cameras / np.array(spent[title])
        print(f"  {title}: {first:.1f} and {later:.0f} times as fast as reading the tables")
    best = set(pd.concat(scores).groupby(level=0).max().nlargest(20).index)
    found = {row["track"] for row in dsde.find(config, PHRASE, camera="0")}
    print(f"  {len(best & found)} of one camera's 20 best tracks are found")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--cameras", type=int, default=20)
    parser.add_argument("--days", type=int, default=30)
    arguments = parser.parse_args()
    logging.getLogger("dsde").setLevel(logging.ERROR)
    tenth = measure(arguments.cameras, max(1, arguments.days // 10))
    whole = measure(arguments.cameras, arguments.days)
    growth = np.divide([*whole.values()], [*tenth.values()]).max()
    print(f"  Ten times the tracks cost at most {growth:.1f} times as much")
    compare_with_pandas(arguments.cameras, arguments.days, whole)
