"""Opens video files safely, and reads what their headers promise."""

import io
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, cast

import av
from av.container import InputContainer
from av.video.stream import VideoStream

from dsde.errors import InputError
from dsde.footage.discovery import INIT_SEGMENT
from dsde.footage.sizing import MAX_SOURCE_PIXELS, source_size_fault

DEFAULT_FPS = 25.0
_HIGHEST_FPS = 1000
_FRAGMENT_BOXES = (b"styp", b"moof", b"sidx", b"emsg", b"prft")
_AVI_PART_BYTES = 10**9  # about here, an AVI goes on in another RIFF chunk

# Only formats that hold their own pictures: a playlist could name any other file or host.
_FORMATS = (
    "asf,av1,avi,cavsvideo,cine,dhav,dirac,dnxhd,dv,evc,flv,gif,gxf,h261,h263,h264,hevc,hxvs,ifv,ingenient,"
    "iv8,ivf,jpeg_pipe,live_flv,lmlm4,lvf,luodat,m4v,matroska,mjpeg,mjpeg_2000,mov,mpeg,mpegts,mpegvideo,"
    "mpjpeg,mxf,mxg,nc,nsv,nut,nuv,obu,ogg,rm,sdr2,ser,smjpeg,vc1,vvc,wtv,yuv4mpegpipe"
)
_OPTIONS = {
    "protocol_whitelist": "file",
    "format_whitelist": _FORMATS,
    "correct_ts_overflow": "0",  # or timestamps that restart would seem to leap a day ahead
}
_PIXEL_LIMIT = {"max_pixels": str(2 * MAX_SOURCE_PIXELS)}
# PyAV 19 has no such option, and needs none.
_LENIENT_METADATA: dict[str, Any] = {"metadata_errors": "replace"} if av.__version__.startswith("18.") else {}


@contextmanager
def open_video(path: str) -> Iterator[tuple[InputContainer, VideoStream]]:
    """The file and its main video stream, set to decode on one thread."""
    try:
        header = _init_segment(Path(path))
        container = av.open(
            io.BytesIO(header.read_bytes() + Path(path).read_bytes()) if header else "file:" + path,
            "r",
            options=_PIXEL_LIMIT,
            container_options=_OPTIONS,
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


def _init_segment(path: Path) -> Path | None:
    """For a fragment of an MP4 stream, the file beside it that holds the stream's header."""
    with path.open("rb") as file:
        if file.read(8)[4:] not in _FRAGMENT_BOXES:
            return None
    if (usual := path.with_name("init.mp4")).is_file():
        return usual
    for folder in (path.parent, path.parent.parent):
        if headers := sorted(each for each in folder.glob("*[iI]nit*") if INIT_SEGMENT.search(each.name)):
            # Of init-stream0 and init-stream1, chunk-stream1-00007 has the second.
            own = set(re.split(r"[\W_]", path.stem)[:-1])
            return max(headers, key=lambda each: len(own.intersection(re.split(r"[\W_]", each.stem))))
    return None


def creation_time(path: str) -> str | None:
    """When the container says that it was made. A fragment's header speaks of the whole stream."""
    with suppress(InputError), open_video(path) as (container, stream):
        if _init_segment(Path(path)) is None:
            tags = {name.lower(): text for name, text in (stream.metadata | container.metadata).items()}
            return tags.get("creation_time") or tags.get("date_recorded")
    return None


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
    if head[4:8] in _FRAGMENT_BOXES:
        return "a fragment of an MP4 stream, which needs the init.mp4 that was recorded with it"
    if head.startswith((b"#EXTM3U", b"ffconcat")):
        return "a playlist, which is not followed; give the video files themselves"
    return "not a video in any format that dsde reads"


def packets(container: InputContainer, stream: VideoStream) -> Iterator[av.Packet]:
    """The stream's packets that hold data."""
    try:
        yield from (packet for packet in container.demux(stream) if packet.size)
    except IndexError:
        return  # PyAV trips, at the end of the file, over a stream that appeared on the way.


def stamped(container: InputContainer, stream: VideoStream, read: Iterator[av.Packet]) -> Iterator[av.Packet]:
    """The packets, timed by the order stored where the format has no presentation times."""
    if not has_timestamps(container):
        step = max(1, round(1 / (nominal_fps(stream) * float(stream.time_base or 1))))
        for number, packet in enumerate(read):
            packet.pts = packet.dts = number * step
            yield packet
    elif container.format.name == "avi":
        for packet in read:
            packet.pts = packet.dts
            yield packet
    else:
        yield from read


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
    """Or it may be: a large AVI is several RIFF chunks, and the cut can fall just between two."""
    size, end, length = path.stat().st_size, 0, 0
    with path.open("rb") as file:
        while end < size and (head := file.read(8))[:4] == b"RIFF"[: len(head)]:
            length = int.from_bytes(head[4:], "little")
            end = file.seek(end + 8 + length + length % 2)
    return end > size + 1 or length >= _AVI_PART_BYTES


def _promised_seconds(stream: VideoStream) -> float:
    try:
        hours, minutes, seconds = map(float, stream.metadata.get("DURATION", "").split(":"))
    except ValueError:
        # The file's duration is that of its longest stream, which may be the sound.
        alone = len(stream.container.streams) == 1
        return (getattr(stream.container, "duration", None) or 0) / av.time_base if alone else 0
    return hours * 3600 + minutes * 60 + seconds
