"""Makes the kinds of file that recorders write."""

from fractions import Fraction

import av
import numpy as np

from dsde.footage.decoding import Decoding
from dsde.footage.discovery import find_footage
from dsde.footage.probing import probe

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
    matrix=None,
    full_range=False,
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
        stream.height, stream.width = pictures[0].shape[:2]
        stream.pix_fmt = pix_fmt
        stream.codec_context.thread_count = 1
        colour_range = 2 if full_range or pix_fmt.startswith(("yuvj", "gray", "rgb", "bgr")) else 1
        stream.codec_context.color_range = colour_range
        if matrix:
            stream.codec_context.colorspace = {601: 6, 709: 1}[matrix]
        if rotation:
            stream.set_display_rotation(rotation)
        if sound:
            silence = av.AudioFrame.from_ndarray(np.zeros((1, 48000), np.float32), "fltp", "mono")
            silence.sample_rate, silence.pts = 8000, 0
            file.mux([*sound.encode(silence), *sound.encode()])
        for tick, picture in zip(ticks or range(len(pictures)), pictures, strict=False):
            frame = av.VideoFrame.from_ndarray(picture, "rgb24").reformat(
                format=pix_fmt, dst_colorspace=f"ITU{matrix or 601}", dst_color_range=colour_range
            )
            frame.pts = tick
            file.mux(stream.encode(frame))
        file.mux(stream.encode())
    return path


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


def decode(path, fps=None, size=None):
    """The one recording at `path`: its probe, its frames, and the finished Decoding."""
    (source,), _ = find_footage([path])
    facts = probe(source, fps)
    decoding = Decoding(source, *(size or (facts.height, facts.width)), fps)
    return facts, list(decoding), decoding


def difference(frame, rgb):
    return np.abs(frame.to_rgb().astype(int) - rgb).mean()
