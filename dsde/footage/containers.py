"""Opens video files safely, and reads what their headers promise."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, cast

import av
from av.container import InputContainer
from av.video.stream import VideoStream

from dsde.errors import InputError
from dsde.footage.sizing import MAX_SOURCE_PIXELS, source_size_fault

DEFAULT_FPS = 25.0
_HIGHEST_FPS = 1000

# Only formats that hold their own pictures: a playlist could name any other file or host.
_FORMATS = (
    "asf,av1,avi,dhav,dv,flv,gif,h264,hevc,ifv,ivf,jpeg_pipe,m4v,matroska,mjpeg,mov,mpeg,mpegts,"
    "mpegvideo,mpjpeg,mxf,nut,obu,ogg,rm,vvc,wtv,yuv4mpegpipe"
)
_PIXEL_LIMIT = {"max_pixels": str(2 * MAX_SOURCE_PIXELS)}
# PyAV 19 has no such option, and needs none.
_LENIENT_METADATA: dict[str, Any] = {"metadata_errors": "replace"} if av.__version__.startswith("18.") else {}


@contextmanager
def open_video(path: str) -> Iterator[tuple[InputContainer, VideoStream]]:
    """The file and its main video stream, set to decode on one thread."""
    try:
        container = av.open(
            "file:" + path,
            options=_PIXEL_LIMIT,
            container_options={"protocol_whitelist": "file", "format_whitelist": _FORMATS},
            **_LENIENT_METADATA,
        )
    except (av.FFmpegError, OSError) as error:
        raise InputError(f"{path}: {_why_unreadable(Path(path))}") from error
    with container:
        stream = _main_stream(container, path)
        # FFmpeg's threads hide errors and conceal damage differently from run to run.
        stream.codec_context.thread_count = 1
        stream.codec_context.options = dict(_PIXEL_LIMIT)
        yield container, stream


def _main_stream(container: InputContainer, path: str) -> VideoStream:
    cover_art = av.stream.Disposition.attached_pic
    streams = [stream for stream in container.streams.video if not stream.disposition & cover_art]
    if not streams:
        raise InputError(f"{path}: has no video stream")
    streams = [stream for stream in streams if stream.codec_context is not None]
    if not streams:
        raise InputError(f"{path}: its video codec is not one that FFmpeg decodes")
    stream = max(streams, key=lambda stream: stream.codec_context.height * stream.codec_context.width)
    codec = stream.codec_context
    if codec.height and (fault := source_size_fault(codec.height, codec.width)):
        raise InputError(f"{path}: {fault}")
    return stream


def _why_unreadable(path: Path) -> str:
    try:
        with path.open("rb") as file:
            head = file.read(64)
    except OSError as error:
        return (error.strerror or "cannot be read").lower()
    if not head:
        return "the file is empty"
    if head[4:8] == b"ftyp":
        return "the MP4 index (moov atom) is missing or damaged; the recording was cut off or is unfinished"
    if head.startswith((b"#EXTM3U", b"ffconcat")):
        return "a playlist, which is not followed; give the video files themselves"
    return "not a video in any format that dsde reads"


def packets(container: InputContainer, stream: VideoStream) -> Iterator[av.Packet]:
    """The stream's packets that hold data."""
    try:
        yield from (packet for packet in container.demux(stream) if packet.size)
    except IndexError:
        return  # PyAV trips, at the end of the file, over a stream that appeared on the way.


def has_timestamps(container: InputContainer) -> bool:
    bare = container.format.flags & cast(int, av.format.Flags.no_timestamps.value)
    return not bare and container.format.name not in ("jpeg_pipe", "mpjpeg")


def nominal_fps(stream: VideoStream) -> float:
    """The rate that the headers suggest; used only where timestamps cannot say."""
    rates = (stream.guessed_rate, stream.codec_context.framerate, stream.average_rate)
    return next((float(rate) for rate in rates if rate and 0 < rate < _HIGHEST_FPS), DEFAULT_FPS)


def frames_cut_off(path: str, stream: VideoStream, packets_read: int, last_stamp: int | None) -> int:
    """How many frames the headers promise after the last packet: the sign of a truncated file."""
    container = stream.container
    kind = container.format.name.split(",")[0]
    if kind == "mov":
        return max(0, len(stream.index_entries) - packets_read)
    if last_stamp is None or stream.time_base is None:
        return 0
    if kind == "avi" and _shorter_than_its_header(Path(path)):
        promised = float(stream.frames * stream.time_base)
    elif kind in ("matroska", "flv"):
        promised = _promised_seconds(stream)
    else:
        return 0
    missing = round((promised - float(last_stamp * stream.time_base)) * nominal_fps(stream)) - 1
    # A last frame may be shown for longer than the others, so a small shortfall proves nothing.
    return max(0, missing) if kind == "avi" or missing > max(3, nominal_fps(stream) / 2) else 0


def _shorter_than_its_header(path: Path) -> bool:
    with path.open("rb") as file:
        return int.from_bytes(file.read(8)[4:], "little") > path.stat().st_size


def _promised_seconds(stream: VideoStream) -> float:
    try:
        hours, minutes, seconds = map(float, stream.metadata.get("DURATION", "").split(":"))
    except ValueError:
        # The file's duration is that of its longest stream, which may be the sound.
        alone = len(stream.container.streams) == 1
        return (getattr(stream.container, "duration", None) or 0) / av.time_base if alone else 0
    return hours * 3600 + minutes * 60 + seconds
