"""An incident's evidence, to download."""

import tempfile
from pathlib import Path
from typing import Any

import pandas as pd
from fastapi import APIRouter, Request
from fastapi.responses import FileResponse
from starlette.background import BackgroundTask
from starlette.concurrency import run_in_threadpool

from dsde.stages.export.evidence import pack_evidence
from dsde.stages.export.selection import file_name
from dsde.store.judged import TRACK
from dsde.web.review.routing import SUBJECT, TheSite, TheSubject
from dsde.web.review.site import GoneError
from dsde.web.review.subjects import Subject

router = APIRouter()


@router.get(SUBJECT + "/evidence")
async def get_evidence(request: Request, site: TheSite, subject: TheSubject) -> Any:
    row, results, folder = _incident(subject), subject.now.results, tempfile.TemporaryDirectory()
    path = Path(folder.name, "evidence.zip")
    async with request.app.state.videos.taken(request):
        await run_in_threadpool(
            pack_evidence, results.cube, results.run, row, subject.camera.name, path, blur=site.settings.blur
        )
    when = f"{row.source_time:.0f}s" if pd.isna(row.clock) else f"{row.clock:%Y%m%d-%H%M%S}"
    name = f"evidence-{file_name(subject.camera.name)}-{when}-{file_name(row.reason)}.zip"
    return FileResponse(path, filename=name, background=BackgroundTask(folder.cleanup))


def _incident(subject: Subject) -> pd.Series:
    """For a stretch of a track, the incident that its verdict has made of it."""
    row, rows = subject.row, subject.now.rows
    if row.kind != TRACK:
        return row
    if pd.isna(row.verdict):
        raise GoneError("this is no incident yet; confirm it first")
    own = rows[rows.verdict_id == row.verdict_id]
    if len(own):
        return own.iloc[0]
    # It is harmless, or adds to an act that already has a row.
    return pd.Series({**row, "incident": f"v{row.subject[:11]}", "tracks": str(row.track)})
