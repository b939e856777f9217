"""Makes the kinds of file that recorders write."""

import os
import re
import time
from contextlib import contextmanager
from fractions import Fraction
from unittest.mock import patch

import av
import numpy as np

from dsde.footage.archive import Archive
from dsde.footage.decoding import Decoding
from dsde.footage.discovery import search
from dsde.footage.probing import probe
from dsde.settings.ingest import IngestSettings

HEIGHT, WIDTH, FPS = 48, 64, 10


def scene(count=40, height=HEIGHT, width=WIDTH):
    """Smooth colours with a white square in the top left corner and a bar that moves."""
    rows, columns = np.mgrid[:height, :width]
    ground = np.dstack([60 + 120 * columns / width, 60 + 120 * rows / height, np.full(rows.shape, 90)])
    ground[: height // 4, : width // 4] = 255
    for number in range(count):
        picture = ground.astype(np.uint8)
        left = number * width // 64 % width
        picture[height // 2 :, left : left + width // 8] = 20
        yield picture


def flat(colour, count=3):
    return [np.full((HEIGHT, WIDTH, 3), colour, np.uint8)] * count


def record(
    path,
    pictures=None,
    *,
    codec="libx264",
    pix_fmt="yuv420p",
    fps=FPS,
    ticks=None,
    container=None,
    muxing=None,
    encoding=None,
    rotation=0,
    mirrored=False,
    matrix=None,
    full_range=False,
    range_tag=None,
    sound_first=False,
    metadata=None,
):
    """`ticks` are the frames' timestamps, in frames. `matrix` is 601 or 709."""
    pictures = list(scene() if pictures is None else pictures)
    path.parent.mkdir(parents=True, exist_ok=True)
    options = {"libx264": {"crf": "10", "g": "10"}, "libx265": {"x265-params": "log-level=none:pools=none"}}
    with av.open(f"file:{path}", "w", format=container, options=muxing or {}) as file:
        file.metadata.update(metadata or {})
        sound = file.add_stream("aac", 8000, layout="mono") if sound_first else None
        stream = file.add_stream(codec, Fraction(fps), options.get(codec, {}) | (encoding or {}))
        stream.codec_context.height, stream.codec_context.width = pictures[0].shape[:2]
        stream.codec_context.pix_fmt = pix_fmt
        stream.codec_context.thread_count = 1
        colour_range = 2 if full_range or pix_fmt.startswith(("yuvj", "gray", "rgb", "bgr")) else 1
        stream.codec_context.color_range = range_tag or colour_range
        if matrix:
            stream.codec_context.colorspace = {601: 6, 709: 1}[matrix]
        if rotation or mirrored:
            stream.set_display_rotation(rotation, hflip=mirrored)
        if sound:
            silence = av.AudioFrame.from_ndarray(np.zeros((1, 48000), np.float32), "fltp", "mono")
            silence.sample_rate, silence.pts = 8000, 0
            file.mux([*sound.encode(silence), *sound.encode()])
        for tick, picture in zip(ticks or range(len(pictures)), pictures, strict=False):
            frame = av.VideoFrame.from_ndarray(picture, "rgb24").reformat(
                format=pix_fmt, dst_colorspace=f"ITU{matrix or 601}", dst_color_range=colour_range
            )
            frame.pts, frame.color_range = tick, range_tag or colour_range
            file.mux(stream.encode(frame))
        file.mux(stream.encode())
    return path


def fragments(folder, pictures, name):
    """An init.mp4, and a file for each second, named by its number."""
    whole = record(
        folder / "whole.mp4",
        pictures,
        muxing={"movflags": "frag_keyframe+empty_moov+default_base_moof+skip_trailer"},
        encoding={"sc_threshold": "0"},
    )
    header, *parts = re.split(rb"(?s)(?=.{4}moof)", whole.read_bytes())
    whole.unlink()
    (folder / "init.mp4").write_bytes(header)
    for number, part in enumerate(parts):
        (folder / name(number)).write_bytes(part)
    return [folder / name(number) for number in range(len(parts))]


@contextmanager
def local_zone(name):
    """As on a machine that is set to this time zone."""
    try:
        with patch.dict(os.environ, TZ=name):
            time.tzset()
            yield
    finally:
        time.tzset()


def place(seed, count, visits=()):
    """A view with edges of its own, some noise, and a figure that crosses it in the `visits`."""
    random = np.random.default_rng(seed)
    view = np.full((HEIGHT * 2, WIDTH * 2), 90.0)
    for top, left, height, width, level in random.integers(
        [-8, -8, 6, 6, 40], [90, 120, 30, 30, 150], (70, 5)
    ):
        view[max(top, 0) : top + height + 8, max(left, 0) : left + width + 8] = level
    for number in range(count):
        picture = view + random.normal(0, 1.5, view.shape)
        for visit in visits:
            if number in visit:
                left = 4 + 3 * ((number - visit.start) % 36)
                picture[30:66, left : left + 14] = 235
        yield picture.clip(0, 255).astype(np.uint8)[..., None].repeat(3, 2)


def packet_places(path):
    with av.open(str(path)) as file:
        return [(packet.pos, packet.size) for packet in file.demux(video=0) if packet.size]


def spoil(path, packets):
    """Overwrite these packets with bytes that no decoder accepts."""
    data = bytearray(path.read_bytes())
    for start, size in (packet_places(path)[packet] for packet in packets):
        data[start : start + size] = b"\xff" * size
    path.write_bytes(data)
    return path


def truncate(path, packet):
    """Cut the file off where this packet starts."""
    path.write_bytes(path.read_bytes()[: packet_places(path)[packet][0]])
    return path


def archive_of(*inputs, **settings):
    return Archive(search(inputs), IngestSettings.parse(settings))


def decode(path, fps=None, size=None):
    """The one recording at `path`: its probe, its frames, and the finished Decoding."""
    (source,) = archive_of(path).sources
    facts = probe(source, fps)
    decoding = Decoding(source, *(size or (facts.height, facts.width)), fps)
    return facts, list(decoding), decoding


def difference(frame, rgb):
    return np.abs(frame.to_rgb().astype(int) - rgb).mean()
