"""The pictures of an incident: its video, from the best footage that is left, and its thumbnail."""

import io
import math
import tempfile
from collections.abc import AsyncIterator, Generator, Iterator
from contextlib import closing, suppress
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from itertools import chain, groupby
from pathlib import Path
from typing import Any

import av
import cv2
import numpy as np
import pandas as pd
from fastapi import APIRouter, Request
from fastapi.responses import JSONResponse, Response, StreamingResponse
from starlette.concurrency import iterate_in_threadpool, run_in_threadpool

from dsde.errors import DamagedStoreError, DsdeError
from dsde.footage.writing import write_video
from dsde.frames import BOX, Frame, Image
from dsde.pictures.blur import REACH_FRAMES, blur_heads, boxes_to_hide
from dsde.pictures.drawing import jpeg, thumbnail
from dsde.pictures.rendering import Pictures, incident_pictures
from dsde.runtime.cuts import is_cut_before
from dsde.runtime.frames import read_frames, source_frames, source_is_there
from dsde.settings.incidents import Rule
from dsde.settings.points import Points
from dsde.stages.export.clips import kept_clip
from dsde.store.judged import REVIEWED
from dsde.store.recordings import Recording
from dsde.web.review.routing import CAMERA, SUBJECT, Part, TheCamera, TheSite, TheSubject
from dsde.web.review.site import GoneError, Results
from dsde.web.review.subjects import Subject

_AROUND_SECONDS = 2.0
_PART_SECONDS = 30.0  # a long incident is played in parts
_MOST_SAVED_PARTS = 10
_BRIDGED_SECONDS = 1.5  # a box is carried over frames that were not scored
_SLOWEST_FPS = 1.0  # a time lapse plays as one
_MOST_OTHERS = 40  # tracks drawn beside the main one
_SCENE_RECORDINGS = 20
_CLEAR_FRAMES = 15  # someone is partly in view before they are first detected
_QUALITIES = ("source", "stored", "kept", "preview")
_FRAGMENTED = {"movflags": "empty_moov+default_base_moof+frag_keyframe", "frag_duration": "300000"}
_QUICK = {"preset": "ultrafast", "tune": "zerolatency", "crf": "21", "maxrate": "12M", "bufsize": "12M"}

router = APIRouter()


@dataclass
class Clip:
    """One part of a subject's video; with no `part`, as much as a download holds."""

    subject: Subject
    blur: bool
    part: int | None = None

    def __post_init__(self) -> None:
        self.results = self.subject.now.results
        self.cube = self.results.cube
        act = self.subject.frames
        self.first = self._recording(act.start)
        self.size = round(self.first.width * self.first.pixel_aspect), self.first.height  # square pixels
        self.fps = max(_SLOWEST_FPS, self.first.fps)
        around, length = math.ceil(_AROUND_SECONDS * self.fps), math.ceil(_PART_SECONDS * self.fps)
        whole = range(self._reach(act.start, -around), self._reach(act[-1], around) + 1)
        self.parts = math.ceil(len(whole) / length)
        if self.part is None:
            self.frames = whole[: length * _MOST_SAVED_PARTS]
        else:
            self.frames = whole[self.part * length : (self.part + 1) * length]
        if not self.frames:
            raise GoneError(f"this clip has {self.parts} parts only")

    def _recording(self, frame: int) -> Recording:
        return self.cube.recordings[int(self.cube.locate(frame))]

    def _reach(self, frame: int, by: int) -> int:
        """`by` frames on, or to the end of the recording if the next does not follow on from it."""
        goal = min(max(frame + by, 0), self.cube.frames - 1)
        own, other = self._recording(frame), self._recording(goal)
        first, last = sorted(self.cube.locate([frame, goal]).tolist())
        cut = any(is_cut_before(self.cube, position) for position in range(first + 1, last + 1))
        if not cut and self._quality(other) == self._quality(own):
            return goal
        return own.stop - 1 if by > 0 else own.offset

    def _quality(self, recording: Recording) -> str:
        if source_is_there(self.cube, recording):
            return "source"
        if recording.stored and not recording.skimmed:
            return "stored"
        if self._kept:
            return "kept"
        act = self.subject.frames
        return "stored" if recording.holds_any(act.start, act.stop) else "preview"

    @cached_property
    def _kept(self) -> tuple[str, int] | None:
        """The clip that a scan kept of a confirmed incident, and its first frame."""
        incident, workspace = self.subject.row.get("incident"), self.cube.workspace
        key = kept_clip(workspace, incident) if pd.notna(incident) else None
        with suppress(DamagedStoreError, KeyError):
            return (
                (key, workspace.read_json(key.removesuffix("mp4") + "json")["first_frame"]) if key else None
            )
        return None

    @cached_property
    def _preview(self) -> Pictures | None:
        return _stored_pictures(self.subject, self.blur)

    def describe(self) -> dict[str, Any]:
        """What the player draws over the video, for each frame."""
        frames, row = self.frames, self.subject.row
        positions = self.cube.positions_between(frames.start, frames.stop)
        quality = max((self._quality(self.cube.recordings[each]) for each in positions), key=_QUALITIES.index)
        index = self.cube.index_between(frames.start, frames.stop)
        rules = [rule for each in self.subject.moment if (rule := self._rule_of(each))]
        when = f"{row.source_time:.0f}s" if pd.isna(row.clock) else f"{row.clock:%Y%m%d-%H%M%S}"
        return {
            "quality": None if quality == "preview" and self._preview is None else quality,
            "width": self.first.width,
            "height": self.first.height,
            "pixel_aspect": self.first.pixel_aspect,
            "fps": self.fps,
            "parts": self.parts,
            "act": [self.subject.frames[0] - frames.start, self.subject.frames[-1] - frames.start],
            "boxes": self._boxes(self.subject.path(*self._with_margins)),
            "others": [self._boxes(path) for path in self._other_paths()],
            "times": index.source_time.round(3).tolist(),
            "sources": index.source.tolist(),
            "clocks": [None if pd.isna(each) else each.isoformat() for each in index.clock],
            "zone": rules[0].zone if rules else None,
            "line": rules[0].line if rules else None,
            "zones": [self._scaled(rule, rule.corners) for rule in rules if rule.corners],
            "lines": [self._scaled(rule, rule.ends) for rule in rules if rule.ends],
            "file": f"{row.camera}-{when}-{row.reason}.mp4",
        }

    def _rule_of(self, subject: Subject) -> Rule | None:
        tables = self.results.record.listing.rules if subject.is_of_rule else []
        return next((Rule.parse(each) for each in tables if each["name"] == subject.row.reason), None)

    def _scaled(self, rule: Rule, points: Points) -> list[list[float]]:
        """From the picture that the rule was drawn on to this one."""
        oldest = self.cube.recordings[0]
        drawn_on = [*map(float, rule.picture.split(","))] if rule.picture else [oldest.width, oldest.height]
        return list((np.multiply(points, [self.first.width, self.first.height]) / drawn_on).round(1).tolist())

    @property
    def _bridged(self) -> int:
        return math.ceil(_BRIDGED_SECONDS * self.fps)

    @property
    def _with_margins(self) -> tuple[int, int]:
        return self.frames.start - self._bridged, self.frames.stop + self._bridged

    def _other_paths(self) -> list[pd.DataFrame]:
        """Of everyone else who is part of this moment."""
        if self.subject.row.kind == REVIEWED:
            return []
        tracks = {track for each in self.subject.moment for track in each.tracks} - {self.subject.row.track}
        seen = self.results.detections(*self._with_margins)
        return [path for _, path in seen[seen.track.isin(tracks)].groupby("track")][:_MOST_OTHERS]

    def _boxes(self, path: pd.DataFrame) -> list[list[int] | None]:
        frames = np.array(self.frames)
        if path.empty:
            return [None] * len(frames)
        known = path.frame.to_numpy()
        boxes = np.stack([np.interp(frames, known, path[side]) for side in BOX], axis=1).round().astype(int)
        nearest = np.abs(frames[:, None] - known).min(axis=1)
        shown = (frames >= known[0]) & (frames <= known[-1]) & (nearest <= self._bridged)
        return [box if show else None for box, show in zip(boxes.tolist(), shown, strict=True)]

    def pictures(self) -> Iterator[Image]:
        """RGB, all of the first recording's size."""
        for position, group in groupby(self.frames, lambda frame: int(self.cube.locate(frame))):
            for rgb in self._pictures_of(self.cube.recordings[position], list(group)):
                yield rgb if rgb.shape[1::-1] == self.size else np.asarray(cv2.resize(rgb, self.size))

    def _pictures_of(self, recording: Recording, frames: list[int]) -> Iterator[Image]:
        pictures: Iterator[Image]
        match self._quality(recording):
            case "source":
                pictures = map(Frame.to_rgb, source_frames(self.cube, recording, frames))
            case "stored":
                frames = _nearest_held(recording, frames)
                pictures = map(Frame.to_rgb, read_frames(self.cube, frames))
            case "kept":
                pictures = self._from_kept(frames)
            case _:
                return self._held(frames)  # blurred as it is read
        shown = range(frames[0], frames[-1] + 1)
        return map(_Hider(self.results, shown), pictures, frames) if self.blur else pictures

    def _from_kept(self, frames: list[int]) -> Iterator[Image]:
        assert self._kept is not None
        key, first = self._kept
        try:
            with av.open(io.BytesIO(self.cube.workspace.read_required(key)), "r", format="mp4") as container:
                decoded = enumerate(container.decode(video=0), first)
                at, picture = next(decoded)
                for frame in frames:
                    while at < frame and (following := next(decoded, None)):
                        at, picture = following
                    rgb = np.asarray(picture.to_ndarray(format="rgb24"), np.uint8)
                    yield np.zeros_like(rgb) if self.blur and at != frame else rgb  # no boxes fit it
        except (av.FFmpegError, StopIteration):
            raise GoneError(f"{self.cube.workspace.url(key)} is corrupt") from None

    def _held(self, frames: list[int]) -> Iterator[Image]:
        """For each frame, the nearest that the stored preview has."""
        if self._preview is None:
            raise GoneError("the footage is gone, and no picture of it was kept")
        film = cv2.imdecode(np.frombuffer(self._preview.film, np.uint8), cv2.IMREAD_COLOR_RGB)
        if film is None:
            raise GoneError("the footage is gone, and its stored preview is corrupt")
        kept = np.array(self._preview.frames)
        pictures = np.array_split(film, len(kept))
        return (pictures[np.abs(kept - frame).argmin()] for frame in frames)

    def stream(self) -> Generator[bytes, None, None]:
        """Fragmented MP4, given as it is encoded, so that playing starts at once whatever the length."""
        buffer = _Pipe()
        with av.open(buffer, "w", format="mp4", options=_FRAGMENTED) as container:
            rate = Fraction(self.fps).limit_denominator(1001)
            video = container.add_stream("libx264", rate, _QUICK | {"g": str(math.ceil(self.fps))})
            assert isinstance(video, av.VideoStream)
            video.width, video.height = (side + side % 2 for side in self.size)
            video.codec_context.colorspace = 6  # BT.601, which the conversion from RGB uses
            for number, rgb in enumerate(self.pictures()):
                picture = av.VideoFrame.from_ndarray(np.ascontiguousarray(rgb), format="rgb24")
                picture.pts = number
                container.mux(video.encode(picture))
                if buffer.pieces:
                    yield buffer.take()
            container.mux(video.encode(None))
        yield buffer.take()


def _nearest_held(recording: Recording, frames: list[int]) -> list[int]:
    """The cube has only some frames of skimmed footage. Each of the others shows the last before it."""
    if not recording.skimmed:
        return frames
    held = recording.offset + np.flatnonzero(recording.looked_at)
    return list(held[(held.searchsorted(frames, "right") - 1).clip(0)].tolist())


class _Pipe(io.RawIOBase):
    def __init__(self) -> None:
        self.pieces: list[bytes] = []

    def writable(self) -> bool:
        return True

    def write(self, data: Any) -> int:
        self.pieces.append(bytes(data))
        return len(data)

    def take(self) -> bytes:
        data, self.pieces = b"".join(self.pieces), []
        return data


class _Hider:
    """Blurs the heads in any of some frames, at whatever size the picture has."""

    def __init__(self, results: Results, frames: range) -> None:
        self.cube = results.cube
        periods = results.run.periods
        if not periods or frames.start < periods[0].start or frames.stop > periods[-1].stop:
            raise GoneError("these frames have no detections, so the heads in them cannot be hidden")
        self.detections = results.detections(frames.start - REACH_FRAMES, frames.stop + REACH_FRAMES)

    def __call__(self, rgb: Image, frame: int) -> Image:
        recording = self.cube.recordings[int(self.cube.locate(frame))]
        scale = np.tile([rgb.shape[1] / recording.width, rgb.shape[0] / recording.height], 2)
        blur_heads(rgb, boxes_to_hide(self.detections, frame) * scale)
        return rgb


def _stored_pictures(subject: Subject, blur: bool) -> Pictures | None:
    if pd.isna(subject.row.get("incident")) or subject.row.end_frame < 0:
        return None
    return incident_pictures(subject.now.results.run, subject.row, blur=blur)


def _picture(results: Results, frame: int, blur: bool) -> Image:
    rgb = next(read_frames(results.cube, [frame])).to_rgb()
    return _Hider(results, range(frame, frame + 1))(rgb, frame) if blur else rgb


def still(subject: Subject, blur: bool) -> bytes:
    """A close-up, as JPEG."""
    if (stored := _stored_pictures(subject, blur)) is not None:
        return stored.thumbnail
    results, row = subject.now.results, subject.row
    frame, box = int(np.clip(row.peak_frame, subject.frames[0], subject.frames[-1])), row[BOX]
    recording = results.cube.recordings[int(results.cube.locate(frame))]
    shares = box.to_numpy(float) / np.tile([recording.width, recording.height], 2)
    return thumbnail(_picture(results, frame, blur), shares.clip(0, 1).tolist())


def scene(results: Results, blur: bool) -> bytes:
    """The camera's view as JPEG: the emptiest frame of the latest footage that is left."""
    cube = results.cube
    latest = cube.positions_between(0, results.record.frames or cube.frames)[::-1][:_SCENE_RECORDINGS]
    last_kept = (int(cube.locate(stop - 1)) for _, stop in cube.kept[-1:])
    for recording in (cube.recordings[position] for position in chain(latest, last_kept)):
        frames = np.arange(recording.offset, recording.stop)[-math.ceil(_PART_SECONDS * recording.fps) :]
        if results.exist:
            frames = results.run.scored_frames(frames[0], recording.stop)
            seen = results.detections(frames[0], recording.stop) if len(frames) else None
            if seen is None:
                continue
            covered = ((seen.x1 - seen.x0) * (seen.y1 - seen.y0)).groupby(seen.frame).sum()
            around = covered.reindex(frames, fill_value=0).rolling(_CLEAR_FRAMES, 1, center=True).sum()
            frames = frames[[around.argmin()]]
        frame = int(frames[0])
        with suppress(DsdeError):
            sharp = source_frames(cube, recording, [frame]) if source_is_there(cube, recording) else None
            rgb = next(sharp or read_frames(cube, [frame])).to_rgb()
            return jpeg(_Hider(results, range(frame, frame + 1))(rgb, frame) if blur else rgb, 85)
    raise GoneError("no footage of this camera is left")


@router.get(SUBJECT + "/clip")
def get_clip(site: TheSite, subject: TheSubject, part: Part = 0) -> Any:
    return JSONResponse(Clip(subject, site.settings.blur, part).describe())


@router.get(SUBJECT + "/video")
async def get_video(request: Request, site: TheSite, subject: TheSubject, part: Part = 0) -> Response:
    async def pieces() -> AsyncIterator[bytes]:
        async with request.app.state.videos.taken(request):
            clip = await run_in_threadpool(Clip, subject, site.settings.blur, part)
            with closing(clip.stream()) as stream:
                async for piece in iterate_in_threadpool(stream):
                    yield piece

    async def whole() -> AsyncIterator[bytes]:
        yield first
        async for piece in rest:
            yield piece

    rest = pieces()
    first = await anext(rest)  # before the answer begins, so that a failure can still be told
    return StreamingResponse(whole(), media_type="video/mp4")


@router.get(SUBJECT + "/clip.mp4")
async def get_download(request: Request, site: TheSite, subject: TheSubject) -> Any:
    def cut() -> bytes:
        clip = Clip(subject, site.settings.blur)
        with tempfile.TemporaryDirectory() as folder:
            write_video(file := Path(folder, "clip.mp4"), clip.pictures(), clip.fps)
            return file.read_bytes()

    return await request.app.state.videos.run(request, cut, "video/mp4")


@router.get(SUBJECT + "/still.jpg")
async def get_still(request: Request, site: TheSite, subject: TheSubject) -> Any:
    stills = request.app.state.stills
    return await stills.run(request, lambda: still(subject, site.settings.blur), "image/jpeg")


@router.get(CAMERA + "/scene.jpg")
async def get_scene(request: Request, site: TheSite, camera: TheCamera) -> Any:
    stills = request.app.state.stills
    return await stills.run(request, lambda: scene(camera.now().results, site.settings.blur), "image/jpeg")
