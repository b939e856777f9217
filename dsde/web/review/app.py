"""The routes. A request names a camera and a subject, never a file."""

import asyncio
import logging
import tempfile
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, closing, suppress
from dataclasses import asdict
from datetime import date
from pathlib import Path
from typing import Annotated, Any

import pandas as pd
from fastapi import APIRouter, BackgroundTasks, Body, Depends, FastAPI, Query, Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import FileResponse, JSONResponse, Response, StreamingResponse
from fastapi.staticfiles import StaticFiles
from starlette.concurrency import iterate_in_threadpool, run_in_threadpool

from dsde.errors import BusyError, DsdeError, InputError
from dsde.footage.writing import write_video
from dsde.store.verdicts import user_name
from dsde.web.review import cameras, player, queue, rules, summary, teach
from dsde.web.review.site import SAFE, UNSAFE, Camera, GoneError, Site

_STATIC = Path(__file__).with_name("static")
_WAIT_SECONDS = 20.0
_STILLS_AT_ONCE = 2
_STATUS = {GoneError: 404, BusyError: 409, InputError: 400, DsdeError: 500, OSError: 500}


class Slots:
    """Bounds how much of some dear work is done at once. The rest waits a while, and is then refused."""

    def __init__(self, count: int) -> None:
        self._free = asyncio.Semaphore(count)

    @asynccontextmanager
    async def taken(self, request: Request) -> AsyncIterator[None]:
        try:
            await asyncio.wait_for(self._free.acquire(), _WAIT_SECONDS)
        except TimeoutError:
            raise BusyError("too many videos are being cut; try again in a moment") from None
        try:
            if await request.is_disconnected():
                raise GoneError("the page has moved on")
            yield
        finally:
            self._free.release()

    async def run(self, request: Request, work: Callable[[], bytes], kind: str) -> Response:
        async with self.taken(request):
            return Response(await run_in_threadpool(work), media_type=kind)


def _site(request: Request) -> Site:
    site: Site = request.app.state.site
    return site


def _camera(site: "TheSite", camera: str) -> Camera:
    return site.camera(camera)


def _subject(camera: "TheCamera", key: str) -> queue.Subject:
    return queue.find(camera, key)


TheSite = Annotated[Site, Depends(_site)]
TheCamera = Annotated[Camera, Depends(_camera)]
TheSubject = Annotated[queue.Subject, Depends(_subject)]
Part = Annotated[int, Query(ge=0)]
Text = Annotated[str, Body(embed=True, max_length=200)]

api = APIRouter(prefix="/api")
CAMERA = "/cameras/{camera}"
SUBJECT = CAMERA + "/subjects/{key}"


@api.get("/site")
def get_site(site: TheSite) -> Any:
    known = (label for _, now, _ in site.each(Camera.now) if now for label in queue.known_labels(now))
    labels = list(dict.fromkeys([SAFE, UNSAFE, *known]))
    return {"title": site.title, "cameras": list(site.cameras), "labels": labels, "user": user_name()}


@api.get("/queue")
def get_queue(site: TheSite, filters: Annotated[queue.Filters, Query()]) -> Any:
    return queue.queue(site, filters)


@api.get("/cameras")
def get_cameras(site: TheSite, until: date | None = None) -> Any:
    return cameras.cameras(site, until)


@api.get("/summary")
def get_summary(site: TheSite, period: Annotated[summary.Period, Query()]) -> Any:
    return summary.summary(site, period)


@api.get("/summary.csv")
def get_summary_csv(site: TheSite, period: Annotated[summary.Period, Query()]) -> Response:
    return Response(summary.spreadsheet(site, period), media_type="text/csv")


@api.get(SUBJECT)
def get_subject(subject: TheSubject) -> Any:
    return queue.as_json(pd.DataFrame([subject.row]))[0]


@api.post(SUBJECT + "/verdict")
def post_verdict(camera: TheCamera, key: str, said: queue.Said, afterwards: BackgroundTasks) -> Any:
    afterwards.add_task(_pack, camera)
    return queue.give(queue.find(camera, key, fresh=True), said)


def _pack(camera: Camera) -> None:
    with suppress(DsdeError, OSError):  # the single files serve as well
        camera.verdicts.pack()


@api.post(CAMERA + "/undo")
def post_undo(camera: TheCamera, id: Text, key: Text, by: Text = "") -> Any:
    return queue.undo(camera, id, key, by)


@api.get(SUBJECT + "/clip")
def get_clip(site: TheSite, subject: TheSubject, part: Part = 0) -> Any:
    return JSONResponse(player.Clip(subject, site.settings.blur, part).describe())


@api.get(SUBJECT + "/video")
async def get_video(request: Request, site: TheSite, subject: TheSubject, part: Part = 0) -> Response:
    async def pieces() -> AsyncIterator[bytes]:
        async with request.app.state.videos.taken(request):
            clip = await run_in_threadpool(player.Clip, subject, site.settings.blur, part)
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


@api.get(SUBJECT + "/clip.mp4")
async def get_download(request: Request, site: TheSite, subject: TheSubject) -> Any:
    def cut() -> bytes:
        clip = player.Clip(subject, site.settings.blur)
        with tempfile.TemporaryDirectory() as folder:
            write_video(file := Path(folder, "clip.mp4"), clip.pictures(), clip.fps)
            return file.read_bytes()

    return await request.app.state.videos.run(request, cut, "video/mp4")


@api.get(SUBJECT + "/still.jpg")
async def get_still(request: Request, site: TheSite, subject: TheSubject) -> Any:
    stills = request.app.state.stills
    return await stills.run(request, lambda: player.still(subject, site.settings.blur), "image/jpeg")


@api.get(CAMERA + "/scene.jpg")
async def get_scene(request: Request, site: TheSite, camera: TheCamera) -> Any:
    stills = request.app.state.stills
    return await stills.run(
        request, lambda: player.scene(camera.now().results, site.settings.blur), "image/jpeg"
    )


@api.get(SUBJECT + "/similar")
def get_similar(site: TheSite, subject: TheSubject) -> Any:
    return teach.similar(site, subject)


@api.get(CAMERA + "/rules")
def get_rules(site: TheSite, camera: TheCamera) -> Any:
    return rules.stored(site, camera)


@api.post(CAMERA + "/rules")
def post_rules(site: TheSite, camera: TheCamera, drawn: rules.Drawn) -> Any:
    return rules.save(site, camera, drawn)


@api.post(CAMERA + "/rules/preview")
def post_preview(camera: TheCamera, drawn: rules.Drawn) -> Any:
    return rules.preview(camera, drawn)


@api.get(CAMERA + "/lessons")
def get_lessons(site: TheSite, camera: TheCamera) -> Any:
    return teach.lessons(site, camera)


@api.get(CAMERA + "/classifier")
def get_classifier(camera: TheCamera) -> Any:
    return teach.classifiers(camera)


@api.post(CAMERA + "/classifier/train")
def post_train(site: TheSite, camera: TheCamera) -> None:
    camera.job.start(lambda: teach.train(site, camera))


@api.post(CAMERA + "/classifier/accept")
def post_accept(site: TheSite, camera: TheCamera, classifier: Text) -> None:
    camera.job.start(lambda: teach.accept(site, camera, classifier))


@api.post(CAMERA + "/classifier/reject")
def post_reject(camera: TheCamera) -> None:
    camera.job.start(lambda: teach.reject(camera))


@api.get(CAMERA + "/job")
def get_job(camera: TheCamera) -> Any:
    return asdict(camera.job)


def _explain(request: Request, error: Exception) -> Response:
    if isinstance(error, RequestValidationError):
        first = error.errors()[0]
        return JSONResponse({"error": f"{first['loc'][-1]}: {first['msg']}"}, 422)
    status = next(status for kind, status in _STATUS.items() if isinstance(error, kind))
    if status >= 500:
        logging.getLogger("dsde").warning("%s", error)
    return JSONResponse({"error": str(error).encode(errors="replace").decode()}, status)


def build_app(site: Site) -> FastAPI:
    """The application with no guard. Only `review` serves it, and that adds one."""
    app = FastAPI(openapi_url=None)  # its documentation pages load scripts from other hosts
    app.state.site, app.state.videos, app.state.stills = (
        site,
        Slots(site.settings.videos),
        Slots(_STILLS_AT_ONCE),
    )
    app.include_router(api)
    app.get("/")(lambda: FileResponse(_STATIC / "index.html"))
    app.mount("/static", StaticFiles(directory=_STATIC))
    for kind in (DsdeError, OSError, RequestValidationError):
        app.add_exception_handler(kind, _explain)
    return app
