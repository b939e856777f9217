"""What the pages' routes share. A request names a camera and a subject, never a file."""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from typing import Annotated

from fastapi import Body, Depends, Query, Request
from fastapi.responses import Response
from starlette.concurrency import run_in_threadpool

from dsde.errors import BusyError
from dsde.web.review.site import Camera, GoneError, Site
from dsde.web.review.subjects import Subject, find

CAMERA = "/cameras/{camera}"
SUBJECT = CAMERA + "/subjects/{key}"

_WAIT_SECONDS = 20.0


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
    site.refresh()
    return site


def _camera(site: "TheSite", camera: str) -> Camera:
    return site.camera(camera)


def _subject(camera: "TheCamera", key: str) -> Subject:
    return find(camera, key)


TheSite = Annotated[Site, Depends(_site)]
TheCamera = Annotated[Camera, Depends(_camera)]
TheSubject = Annotated[Subject, Depends(_subject)]
Part = Annotated[int, Query(ge=0)]
Text = Annotated[str, Body(embed=True, max_length=200)]
