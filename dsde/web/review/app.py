"""The application: every page's routes under /api, its files under /static, and errors as JSON."""

import logging
from dataclasses import asdict
from datetime import date
from importlib import import_module
from pathlib import Path
from typing import Any

from fastapi import APIRouter, FastAPI, Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import FileResponse, JSONResponse, Response
from fastapi.staticfiles import StaticFiles

from dsde.errors import BusyError, DsdeError, InputError
from dsde.labels.harmless import HARMLESS
from dsde.store.verdicts import user_name
from dsde.store.versions import digest
from dsde.web.review import cameras, judging, mutes
from dsde.web.review.labels import Labels
from dsde.web.review.pages import PAGES
from dsde.web.review.routing import CAMERA, Slots, TheCamera, TheSite
from dsde.web.review.site import GoneError, Site

_STATIC = Path(__file__).with_name("static")
_STILLS_AT_ONCE = 2
_STATUS = {GoneError: 404, BusyError: 409, InputError: 400, DsdeError: 500, OSError: 500}


api = APIRouter(prefix="/api")


@api.get("/site")
def get_site(site: TheSite) -> Any:
    """Pages ask every few seconds. `version` changes with any run or verdict."""
    cameras = site.snapshots()
    labels = Labels.of(cameras)
    return {
        "id": digest(str(site.config or next(iter(site.cameras.values())).workspace.location)),
        "version": digest([now.version for now in cameras]),
        "title": site.title,
        "cameras": list(site.cameras),
        "problem": site.problem,
        "open": sum(now.open_count for now in cameras),
        "labels": labels.names,
        "harmless": sorted(labels.harmless | HARMLESS),
        "user": user_name(),
        "pages": [asdict(page) | {"styled": (_STATIC / f"{page.name}.css").exists()} for page in PAGES],
    }


@api.get("/cameras")
def get_cameras(site: TheSite, until: date | None = None) -> Any:
    return cameras.cameras(site, until)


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
    row = {"row": error.row} if isinstance(error, judging.ConflictError) else {}
    return JSONResponse({"error": str(error).encode(errors="replace").decode(), **row}, status)


def build_app(site: Site) -> FastAPI:
    """The application with no guard. Only `review` serves it, and that adds one."""
    app = FastAPI(openapi_url=None)  # its documentation pages load scripts from other hosts
    app.state.site, app.state.videos, app.state.stills = (
        site,
        Slots(site.settings.videos),
        Slots(_STILLS_AT_ONCE),
    )
    for page in PAGES:
        if router := getattr(import_module(f"dsde.web.review.{page.name}"), "router", None):
            app.include_router(router, prefix="/api")
    for router in (judging.router, mutes.router):
        app.include_router(router, prefix="/api")
    app.include_router(api)
    app.get("/")(lambda: FileResponse(_STATIC / "index.html"))
    app.mount("/static/shared", StaticFiles(directory=_STATIC.parents[1] / "static"))
    app.mount("/static", StaticFiles(directory=_STATIC))
    for kind in (DsdeError, OSError, RequestValidationError):
        app.add_exception_handler(kind, _explain)
    return app
