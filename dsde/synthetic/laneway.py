"""A drawn mine laneway with miners whose boxes and acts are known."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from itertools import count, cycle
from typing import TYPE_CHECKING, Any, NamedTuple

import cv2
import numpy as np
from numpy.typing import NDArray

from dsde.frames import Image
from dsde.locations import Location
from dsde.synthetic.miners import Act, Miner, Pose
from dsde.synthetic.tunnel import CROSSCUT, HALF_WIDTH, Camera, draw_tunnel

if TYPE_CHECKING:
    import pandas as pd

_ACTS: tuple[Act, ...] = ("walk", "beam", "walk", "fall")
_FIRST_ENTRY = 1.5  # seconds
_VACANT_GAP = 3.3
_FOLLOWS_BY = 0.8
_THING = -1  # in place of a miner's track
_NOISE = 2.5
_NOISE_MARGIN = 64
_SUPERSAMPLING = 3
_LAMP_GAIN = (1.3, 1.2, 0.9)  # red, green and blue, at the middle of the pool
_LAMP_HAZE = 10  # levels of light that the dust throws back there
_MOTES = 4  # a second


class _Figure(NamedTuple):
    """A miner's colours, already multiplied by how much of each pixel they cover."""

    window: tuple[slice, slice]
    colours: NDArray[np.floating]
    cover: NDArray[np.floating]


class Laneway:
    """Miners cross one at a time, with over 3 s of empty laneway between them.

    They take turns to walk through (safe), carry an oversized beam (unsafe), walk through, and fall
    (unsafe while down). One round takes about 35 s. The same arguments give the same pixels.
    Other `acts` are to "run", to "gather" in a group of three, and to "leave" a tool case behind.
    If `dusty`, each miner's head lamp throws a pool of light ahead, and motes of dust flash past the lens.
    """

    def __init__(
        self,
        seed: int = 0,
        frames: int = 680,
        height: int = 540,
        width: int = 960,
        fps: float = 10.0,
        *,
        dusty: bool = False,
        acts: Sequence[Act] | None = None,
    ) -> None:
        self.seed, self.frame_count, self.height, self.width, self.fps = seed, frames, height, width, fps
        self.dusty, self._camera = dusty, Camera(height, width)
        self._acts = acts  # each once; None for the four in turn, without end

    def frames(self) -> Iterator[Image]:
        """Each frame as (height, width, 3) RGB."""
        rng, air = np.random.default_rng([self.seed, 2]), np.random.default_rng([self.seed, 3])
        # Windows on one sheet of noise are much quicker than fresh noise, and as good for a pixel.
        grain = rng.normal(0, _NOISE, (self.height + _NOISE_MARGIN, self.width + _NOISE_MARGIN, 1))
        sheet = np.rint(128 + grain).astype(np.uint8).repeat(3, axis=2)
        for frame in range(self.frame_count):
            picture = self._tunnel[0].copy()
            for track, pose in self._poses.get(frame, ()):
                if self.dusty and track != _THING:
                    self._shine(picture, pose, frame / self.fps)
                if figure := self._draw(pose):
                    behind = picture[figure.window] * (1 - figure.cover[..., None])
                    picture[figure.window] = (behind + figure.colours).clip(0, 255)
            if self.dusty:
                self._scatter_dust(picture, air)
            top, left = rng.integers(_NOISE_MARGIN, size=2)
            noise = sheet[top : top + self.height, left : left + self.width]
            yield np.asarray(cv2.addWeighted(picture, 1, noise, 1, -128), np.uint8)

    @cached_property
    def truth(self) -> "pd.DataFrame":
        """A row for each miner in sight in each frame: the half-open box, and "safe" or "unsafe"."""
        import pandas as pd

        rows = []
        for frame, (track, pose) in ((at, each) for at, poses in self._poses.items() for each in poses):
            if track != _THING and (figure := self._draw(pose)) and (solid := figure.cover > 0.5).any():
                x, y, width, height = cv2.boundingRect(solid.astype(np.uint8))
                x, y = x + figure.window[1].start, y + figure.window[0].start
                rows.append((frame, track, x, y, x + width, y + height, "unsafe" if pose.unsafe else "safe"))
        return pd.DataFrame(rows, columns=["frame", "track", "x0", "y0", "x1", "y1", "label"])

    @property
    def floor(self) -> dict[str, str]:
        """The corners of the side passage's floor, as a rules file's [floor] gives them."""
        corners = [(-HALF_WIDTH, CROSSCUT[0]), (HALF_WIDTH, CROSSCUT[0])]
        corners += [(HALF_WIDTH, CROSSCUT[1]), (-HALF_WIDTH, CROSSCUT[1])]
        pixels = (self._camera.project(x, 0, depth) for x, depth in corners)
        return {
            "points": " ".join(f"{x:.0f},{y:.0f}" for x, y in pixels),
            "metres": " ".join(f"{x + HALF_WIDTH:g},{depth - CROSSCUT[0]:g}" for x, depth in corners),
        }

    def write(self, path: Location) -> None:
        """Save the footage as an MP4."""
        from dsde.footage.writing import write_video

        write_video(path, self.frames(), self.fps)

    @cached_property
    def _tunnel(self) -> tuple[NDArray[Any], NDArray[Any]]:
        return draw_tunnel(self._camera, np.random.default_rng([self.seed, 0]))

    @cached_property
    def _poses(self) -> dict[int, list[tuple[int, Pose]]]:
        """The tracks and poses of each frame in which something is to be drawn."""
        rng, tracks = np.random.default_rng([self.seed, 1]), count()
        poses: dict[int, list[tuple[int, Pose]]] = {}

        def add(track: int, pose: Callable[[float], Pose], first: int, length: int) -> None:
            for frame in range(first, min(first + length, self.frame_count)):
                poses.setdefault(frame, []).append((track, pose((frame - first) / self.fps)))

        start = round(_FIRST_ENTRY * self.fps)
        for act in self._acts or cycle(_ACTS):
            if start >= self.frame_count:
                break
            miner = Miner.at_random(act, rng)
            length = int(miner.seconds * self.fps) + 1
            add(next(tracks), miner.pose, start, length)
            if act == "leave":
                add(_THING, miner.case, start, self.frame_count)
            for _ in range(2 if act == "gather" else 0):
                miner = miner.followed_by(Miner.at_random(act, rng), _FOLLOWS_BY)
                start += round(_FOLLOWS_BY * self.fps)
                add(next(tracks), miner.pose, start, length)
            start += length + round(_VACANT_GAP * self.fps)
        return poses

    def _shine(self, picture: Image, pose: Pose, time: float) -> None:
        """Light the laneway ahead of the miner, in place. The pool wanders as the head turns."""
        across = pose.strokes[0].start[0] + pose.heading * (1.5 + 0.4 * np.sin(2.1 * time))
        x, y = self._camera.project(np.array(across), np.array(0.9 + 0.3 * np.sin(1.3 * time)), pose.depth)
        spread = 0.07 * self.width
        left, right = np.clip([x - 3 * spread, x + 3 * spread], 0, self.width).astype(int)
        rows, columns = np.ogrid[: self.height, left:right]
        pool = np.exp(-(((columns - x) / spread) ** 2)) * np.exp(-(((rows - y) / spread) ** 2))
        lit = picture[:, left:right]
        lit[:] = np.minimum(lit + pool[..., None] * (lit * np.array(_LAMP_GAIN) + _LAMP_HAZE), 255)

    def _scatter_dust(self, picture: Image, rng: np.random.Generator) -> None:
        """Motes close to the lens: bright, out of focus, and each seen once."""
        for _ in range(rng.poisson(_MOTES / self.fps)):
            reach = max(round(rng.uniform(0.005, 0.015) * self.width), 1)
            top, left = rng.integers(self.height), rng.integers(self.width)
            patch = picture[top : top + 2 * reach + 1, left : left + 2 * reach + 1]
            rows, columns = np.indices(patch.shape[:2]) / reach - 1
            cover = rng.uniform(0.3, 0.6) * (3 - 3 * np.hypot(rows, columns)).clip(0, 1)[..., None]
            patch[:] = patch + cover * (235.0 - patch)

    def _draw(self, pose: Pose) -> _Figure | None:
        ends = np.array([[stroke.start, stroke.end] for stroke in pose.strokes])
        points = np.stack(self._camera.project(ends[..., 0], ends[..., 1], pose.depth), axis=-1)
        per_metre = sum(self._camera.focal) / 2 / pose.depth
        margin = 0.2 * per_metre + 2
        left, top = np.maximum(points.min(axis=(0, 1)) - margin, 0).astype(int)
        right, bottom = np.minimum(points.max(axis=(0, 1)) + margin, (self.width, self.height)).astype(int)
        if right <= left or bottom <= top:
            return None
        layer = np.zeros(((bottom - top) * _SUPERSAMPLING, (right - left) * _SUPERSAMPLING, 4), np.uint8)
        lines = np.rint((points - (left, top)) * _SUPERSAMPLING).astype(int).tolist()
        for stroke, (start, end) in zip(pose.strokes, lines, strict=True):
            thickness = max(1, round(stroke.thickness * per_metre * _SUPERSAMPLING))
            cv2.line(layer, start, end, (*stroke.colour, 255), thickness)
        window = slice(top, bottom), slice(left, right)
        drawn = cv2.resize(layer, (right - left, bottom - top), interpolation=cv2.INTER_AREA).astype(
            np.float32
        )
        # The floor never hides a miner; the near corners of the side passage do.
        drawn *= (self._tunnel[1][window] > CROSSCUT[0])[..., None]
        off_centre = np.abs(np.arange(left, right, dtype=np.float32) / self.width - 0.5)
        return _Figure(window, drawn[..., :3] * (0.95 - 1.6 * off_centre**2)[:, None], drawn[..., 3] / 255)
