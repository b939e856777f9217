"""Footage of the size and length that a benchmark needs: busy and real, or quiet with drawn visits."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from fractions import Fraction
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import av
import cv2
import numpy as np

SCRATCH = Path(__file__).parent / "scratch"
FPS = 25
GROUP = 2 * FPS  # frames from one key frame to the next
NOISE = 1.5  # in levels; at 1080p it makes about 1.1 Mbit/s

Packet = tuple[bytes, bool]  # and whether it is a key frame


class Visit(NamedTuple):
    frames: range
    height: float  # the figure's, as a share of the picture's


def looped(
    source: Path, height: int, width: int, frames: int, path: Path | None = None, skip: int = 0
) -> Path:
    """An H.264 file of exactly `frames` frames. `skip` starts it that many key frames into the loop."""

    def arrange(packets: list[Packet]) -> list[Packet]:
        keys = [place for place, (_, is_key) in enumerate(packets) if is_key]
        start = keys[skip % len(keys)]
        return ((packets[start:] + packets[:start]) * math.ceil(frames / len(packets)))[:frames]

    path = path or SCRATCH / f"{source.stem}-{height}x{width}-{frames}.mp4"
    return _spliced(_scaled(source, height, width), arrange, path)


class Yard:
    """The empty scene of a real video, with a sensor's noise, and drawn figures that walk across it."""

    def __init__(self, source: Path, height: int, width: int, noise: float = NOISE, seed: int = 0) -> None:
        with av.open(str(source)) as video:
            pictures = [each.to_ndarray(format="rgb24") for each in islice(video.decode(video=0), 0, 800, 40)]
        empty = np.median(pictures, axis=0).astype(np.uint8)
        self._empty = cv2.resize(empty, (width, height), interpolation=cv2.INTER_CUBIC)
        self._random = np.random.default_rng(seed)
        # Windows on one sheet, too far apart for a codec to find, are much quicker than fresh noise.
        grain = cv2.GaussianBlur(self._random.normal(0, 1, (2 * height, 2 * width)), (0, 0), 0.8)
        self._grain = np.rint(128 + grain * noise / grain.std()).astype(np.uint8)

    def pictures(self, frames: int, visits: Sequence[Visit] = ()) -> Iterator[av.VideoFrame]:
        height, width = self._empty.shape[:2]
        empty = cv2.cvtColor(self._empty, cv2.COLOR_RGB2YUV_I420)
        for number in range(frames):
            here = [visit for visit in visits if number in visit.frames]
            planes = (
                cv2.cvtColor(self._with(here[0], number), cv2.COLOR_RGB2YUV_I420) if here else empty.copy()
            )
            top, left = self._random.integers([height, width])
            planes[:height] = cv2.addWeighted(
                planes[:height], 1, self._grain[top : top + height, left : left + width], 1, -128
            )
            yield av.VideoFrame.from_ndarray(planes, "yuv420p")

    def _with(self, visit: Visit, number: int) -> np.ndarray:
        """A walker covers 0.8 of their own height in a second."""
        picture, random = self._empty.copy(), np.random.default_rng(visit.frames.start)
        height, width = picture.shape[:2]
        tall, seconds = visit.height * height, (number - visit.frames.start) / FPS
        way = min(0.8 * tall * len(visit.frames) / FPS, 0.8 * width)
        x = random.uniform(0.1 * width, 0.9 * width - way) + way * seconds * FPS / len(visit.frames)
        top, coat = random.uniform(0.15, 0.9 - visit.height) * height, random.integers(20, 200, 3).tolist()
        swing = 0.17 * math.sin(2 * math.pi * seconds)
        limbs = [((0, 0.55), (side * swing, 0.96), 0.09, (40, 40, 60)) for side in (1, -1)]
        limbs += [((0, 0.26), (0, 0.5), 0.22, coat), ((0, 0.24), (swing, 0.52), 0.06, (30, 30, 30))]
        for start, end, thickness, colour in [*limbs, ((0, 0.07), (0, 0.09), 0.12, (190, 150, 130))]:
            a, b = ((round(x + across * tall), round(top + down * tall)) for across, down in (start, end))
            cv2.line(picture, a, b, colour, max(1, round(thickness * tall)), cv2.LINE_AA)
        return picture


def encoded(path: Path, pictures: Iterable[av.VideoFrame], codec: str = "libx264", bit_rate: int = 0) -> Path:
    """As recorders do it: a key frame every two seconds and no B-frames, at one quality or one `bit_rate`."""
    if path.exists():
        return path
    path.parent.mkdir(parents=True, exist_ok=True)
    rate = f"bitrate={bit_rate}:vbv-maxrate={bit_rate}:vbv-bufsize={bit_rate}" if bit_rate else "crf=23"
    own = "" if codec == "libx264" else ":log-level=none:open-gop=0"
    params = f"{rate}:keyint={GROUP}:min-keyint={GROUP}:scenecut=0:bframes=0{own}"
    options = {f"{codec[3:]}-params": params, "preset": "veryfast" if codec == "libx264" else "superfast"}
    unfinished = path.with_name(f".{path.name}")
    with av.open(str(unfinished), "w") as out:
        stream = out.add_stream(codec, FPS, options)
        for number, picture in enumerate(pictures):
            if number == 0:
                stream.codec_context.width, stream.codec_context.height = picture.width, picture.height
            picture.pts, picture.time_base = number, Fraction(1, FPS)
            picture.pict_type = av.video.frame.PictureType.NONE
            out.mux(stream.encode(picture))
        out.mux(stream.encode())
    return unfinished.rename(path)


def quiet(source: Path, minutes: float, visits: int) -> tuple[Path, list[range]]:
    """Noisy 1080p with visits of 10 s, and their frames. It is spliced from a minute of encoded footage."""
    empty_groups, visit_groups, heights = 18, 6, (0.3, 0.15)
    starts = [(empty_groups + n * visit_groups) * GROUP for n in range(len(heights))]
    walks = [
        Visit(range(start + 20, start + 20 + 10 * FPS), tall)
        for start, tall in zip(starts, heights, strict=True)
    ]
    pictures = Yard(source, 1080, 1920).pictures(starts[-1] + visit_groups * GROUP, walks)
    stock = encoded(SCRATCH / f"{source.stem}-quiet.mp4", pictures)
    # Not the first group, on which an encoder spends more.
    groups, truth = (
        np.random.default_rng(0).integers(1, empty_groups, size=round(minutes * 60 * FPS / GROUP)),
        [],
    )
    for number in range(visits):
        at, kind = round((number + 0.5) * len(groups) / visits), number % len(heights)
        groups[at : at + visit_groups] = starts[kind] // GROUP + np.arange(visit_groups)
        truth.append(range(at * GROUP + 20, at * GROUP + 20 + 10 * FPS))
    order = (groups[:, None] * GROUP + np.arange(GROUP)).ravel()
    return _spliced(
        stock, lambda packets: [packets[n] for n in order], SCRATCH / f"quiet-{minutes:g}-{visits}.mp4"
    ), truth


def _spliced(stock: Path, arrange: Callable[[list[Packet]], list[Packet]], path: Path) -> Path:
    """The packets of `stock` in another order, with no encoding."""
    if path.exists():
        return path
    path.parent.mkdir(parents=True, exist_ok=True)
    unfinished = path.with_name(f".{path.name}")
    with av.open(str(stock)) as video, av.open(str(unfinished), "w") as out:
        stream = out.add_stream_from_template(video.streams.video[0])
        packets = [(bytes(each), each.is_keyframe) for each in video.demux(video=0) if each.size]
        for number, (data, is_key) in enumerate(arrange(packets)):
            packet = av.Packet(data)
            packet.stream, packet.time_base, packet.is_keyframe = stream, Fraction(1, FPS), is_key
            packet.pts, packet.dts, packet.duration = number, number, 1
            out.mux(packet)
    return unfinished.rename(path)


def _scaled(source: Path, height: int, width: int) -> Path:
    with av.open(str(source)) as original:
        pictures = (
            each.reformat(width, height, "yuv420p", interpolation="BICUBIC")
            for each in original.decode(video=0)
        )
        return encoded(SCRATCH / f"{source.stem}-{height}x{width}.mp4", pictures)
