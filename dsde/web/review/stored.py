"""The cameras under review, as the query layer takes them."""

from dsde.errors import DsdeError
from dsde.settings.dates import DateRange
from dsde.site.query.cameras import Cameras, NotScannedError, StoredCamera
from dsde.web.review.site import Camera, Site, Snapshot


def stored_camera(camera: Camera, now: Snapshot) -> StoredCamera:
    return StoredCamera(camera.name, now.results.cube, now.results.run, camera.settings)


def stored_cameras(site: Site, only: str, dates: DateRange) -> Cameras:
    cameras = Cameras([])
    for camera, now, problem in site.each(Camera.now, only):
        if now and now.results.exist:
            cameras.stored.append(stored_camera(camera, now).during(dates))
            dates.instants(cameras.stored[-1].zone)  # refuses a reversed period
        elif problem:
            cameras.left_out[camera.name] = DsdeError(problem.removeprefix(f"{camera.name}: "))
        else:
            cameras.left_out[camera.name] = NotScannedError("has not been scanned yet")
    return cameras
