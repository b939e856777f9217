"""Real footage, scaled and looped to the size and length that a benchmark needs."""

import math
from fractions import Fraction
from pathlib import Path

import av

SCRATCH = Path(__file__).parent / "scratch"
FPS = 25


def looped(
    source: Path, height: int, width: int, frames: int, path: Path | None = None, skip: int = 0
) -> Path:
    """An H.264 file of exactly `frames` frames. `skip` starts it that many key frames into the loop."""
    path = path or SCRATCH / f"{source.stem}-{height}x{width}-{frames}.mp4"
    if path.exists():
        return path
    path.parent.mkdir(parents=True, exist_ok=True)
    unfinished = path.with_name(f".{path.name}")
    with av.open(str(_scaled(source, height, width))) as loop, av.open(str(unfinished), "w") as out:
        stream = out.add_stream_from_template(loop.streams.video[0])
        packets = [(bytes(each), each.is_keyframe) for each in loop.demux(video=0) if each.size]
        keys = [place for place, (_, is_key) in enumerate(packets) if is_key]
        start = keys[skip % len(keys)]
        packets = (packets[start:] + packets[:start]) * math.ceil(frames / len(packets))
        for number, (data, is_key) in enumerate(packets[:frames]):
            packet = av.Packet(data)
            packet.stream, packet.time_base, packet.is_keyframe = stream, Fraction(1, FPS), is_key
            packet.pts, packet.dts, packet.duration = number, number, 1
            out.mux(packet)
    return unfinished.rename(path)


def _scaled(source: Path, height: int, width: int) -> Path:
    """Encoded as recorders do it: a key frame every two seconds, and no B-frames."""
    path = SCRATCH / f"{source.stem}-{height}x{width}.mp4"
    if path.exists():
        return path
    SCRATCH.mkdir(exist_ok=True)
    unfinished = path.with_name(f".{path.name}")
    with av.open(str(source)) as original, av.open(str(unfinished), "w") as out:
        options = {"crf": "23", "preset": "veryfast", "bf": "0", "g": str(2 * FPS)}
        stream = out.add_stream("libx264", FPS, options, width=width, height=height, pix_fmt="yuv420p")
        for number, frame in enumerate(original.decode(video=0)):
            scaled = frame.reformat(width, height, "yuv420p", interpolation="BICUBIC")
            scaled.pts, scaled.time_base = number, Fraction(1, FPS)
            scaled.pict_type = av.video.frame.PictureType.NONE
            out.mux(stream.encode(scaled))
        out.mux(stream.encode())
    return unfinished.rename(path)
