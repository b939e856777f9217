"""How the time to plan an archive grows with its files: `dsde init` on a recorder's tree of two cameras."""

import argparse
import os
import resource
import tempfile
import time
from datetime import datetime, timedelta
from pathlib import Path

import dsde
from dsde.footage.writing import write_video
from dsde.synthetic.laneway import Laneway

CAMERAS = "door", "yard"
SECONDS = 10
LINKS_TO_A_FILE = 50_000  # file systems limit them


def write_tree(root: Path, files: int) -> None:
    """Frigate's layout, as hard links to a few clips, so that it takes no room."""
    for seed, camera in enumerate(CAMERAS):
        for number in range(files // len(CAMERAS)):
            start = datetime(2026, 1, 1) + timedelta(seconds=SECONDS * number)
            path = root / f"{start:%Y-%m-%d/%H}/{camera}/{start:%M.%S}.mp4"
            if start.minute == start.second == 0:
                path.parent.mkdir(parents=True)
            if number % LINKS_TO_A_FILE == 0:
                write_video(clip := path, Laneway(seed, SECONDS, 54, 96, fps=1).frames(), 1)
            else:
                os.link(clip, path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", type=int, nargs="*", default=[100_000, 1_000_000])
    print(
        "| Files | CPU s | µs a file | Listing them alone, µs a file | Peak memory |\n|---|---|---|---|---|"
    )
    for files in parser.parse_args().files:
        with tempfile.TemporaryDirectory() as folder:
            write_tree(root := Path(folder, "recordings"), files)
            began = time.process_time()
            plan = dsde.init(root, Path(folder, "dsde.toml"))
            planned = time.process_time()
            listed = sum(
                Path(at, name).stat().st_size > 0 for at, _, names in os.walk(root) for name in names
            )
            listing = time.process_time() - planned
        assert {name: each["files"] for name, each in plan["cameras"].items()} == dict.fromkeys(
            CAMERAS, listed // 2
        )
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        each = 1e6 / files
        cpu = planned - began
        print(f"| {files:,} | {cpu:.1f} | {cpu * each:.0f} | {listing * each:.0f} | {peak:.2f} GB |")


if __name__ == "__main__":
    main()
