"""A Prefect server on loopback: a lasting one for `dsde serve`, or a temporary one for a lone flow.

Prefect's own temporary server gives up after 20 s, migrates the database of whatever other Prefect
the user runs, prints tracebacks on exit, and outlives a caller that is killed.
"""

import atexit
import os
import socket
import subprocess
import sys
import tempfile
import threading
import time
import urllib.request
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path

from prefect.settings import (
    PREFECT_API_AUTH_STRING,
    PREFECT_API_URL,
    get_current_settings,
    temporary_settings,
)

from dsde.errors import DsdeError, InputError

from .children import child

HOST = "127.0.0.1"

_START_SECONDS = 600
# Prefect keeps every run for ever, and a scan every five minutes makes 105,000 a year.
_HISTORY = {
    "PREFECT_SERVER_SERVICES_DB_VACUUM_ENABLED": "true",
    "PREFECT_SERVER_SERVICES_DB_VACUUM_RETENTION_PERIOD": str(14 * 86_400),
}
_starting = threading.Lock()


def named_server() -> str | None:
    """The server that PREFECT_API_URL or the active Prefect profile names."""
    return get_current_settings().api.url


def login() -> str | None:
    """The `user:password` that Prefect's settings give a client or a server. Ours then demands it."""
    settings = get_current_settings()
    secret = settings.server.api.auth_string or settings.api.auth_string
    return secret.get_secret_value() if secret else None


@contextmanager
def some_server() -> Iterator[None]:
    """Use the named server, or else one that lasts as long as this process."""
    if named_server() or os.name != "posix":  # on Windows, Prefect's own has to do
        yield
        return
    with _starting:
        url = _temporary_server()
    with temporary_settings({PREFECT_API_URL: url, PREFECT_API_AUTH_STRING: login()}):
        yield


@cache
def _temporary_server() -> str:
    with ExitStack() as held:
        home = os.environ.get("PREFECT_HOME") or held.enter_context(tempfile.TemporaryDirectory("-dsde"))
        url = held.enter_context(local_server(Path(home).expanduser(), 0, temporary=True))
        held.callback(finish_sending)
        atexit.register(held.pop_all().close)
    return url


def finish_sending() -> None:
    from prefect.events.worker import EventsWorker
    from prefect.logging.handlers import APILogWorker

    for worker in (APILogWorker, EventsWorker):
        worker.drain_all(timeout=30)


@contextmanager
def local_server(home: Path, port: int, *, temporary: bool = False) -> Iterator[str]:
    """Run a server whose database is in `home`, and give its API's address. Port 0 is any free one."""
    _bypass_proxies()
    home.mkdir(parents=True, exist_ok=True)
    log = home / "dsde-server.log"
    with ExitStack() as held:
        # The child inherits the socket: a port merely found free could be another's by the time it starts.
        with _listen(port) as listener, log.open("wb") as output:
            origin = f"http://{HOST}:{listener.getsockname()[1]}"
            arguments = [str(listener.fileno()), "temporary" if temporary else "lasting"]
            settings = _settings(home, origin, pages=not temporary)
            process = held.enter_context(
                child(
                    __name__, arguments, settings, grace_seconds=5, output=output, share=[listener.fileno()]
                )
            )
        deadline = time.monotonic() + _START_SECONDS
        while not _answers(f"{origin}/api"):
            with suppress(subprocess.TimeoutExpired):
                process.wait(0.5)
            if process.returncode is not None or time.monotonic() > deadline:
                last_words = log.read_text(errors="replace").strip().rpartition("\n")[2]
                raise DsdeError(f"{log}: the Prefect server did not start: {last_words or 'timed out'}")
        yield f"{origin}/api"


def _settings(home: Path, origin: str, *, pages: bool) -> dict[str, str]:
    chosen = {name: os.environ.get(name, value) for name, value in _HISTORY.items()}
    if secret := login():
        chosen |= {"PREFECT_SERVER_API_AUTH_STRING": secret, "PREFECT_API_AUTH_STRING": secret}
    return {
        **chosen,
        "PREFECT_HOME": str(home),
        "PREFECT_API_URL": f"{origin}/api",
        "PREFECT_SERVER_CORS_ALLOWED_ORIGINS": origin,  # or any web page could start runs here
        "PREFECT_SERVER_UI_ENABLED": str(pages),
        "PREFECT_SERVER_UI_SHOW_PROMOTIONAL_CONTENT": "false",
        "PREFECT_UI_STATIC_DIRECTORY": str(home / "ui"),
        "PREFECT_API_BLOCKS_REGISTER_ON_START": "false",
    }


def _answers(url: str) -> bool:
    with suppress(OSError), urllib.request.urlopen(f"{url}/health", timeout=_START_SECONDS):
        return True
    return False


def _listen(port: int) -> socket.socket:
    if os.name != "posix":
        raise InputError("on this system, run `prefect server start` yourself and set PREFECT_API_URL")
    try:
        return socket.create_server((HOST, port))
    except OSError as error:
        cause = os.strerror(error.errno or 0).lower()
        raise InputError(f"{HOST}:{port}: {cause}; choose another --port") from None


def _bypass_proxies() -> None:
    """A site's HTTP proxy cannot reach this machine's loopback, and must not see what is sent there."""
    proxies = urllib.request.getproxies_environment()
    if set(proxies) - {"no"} and HOST not in proxies.get("no", ""):
        os.environ["no_proxy"] = ",".join(filter(None, [proxies.get("no"), HOST]))


def main() -> None:
    import uvicorn
    from prefect.server.api.server import create_app

    descriptor, kind = sys.argv[1:]
    app = create_app(ephemeral=kind == "temporary", final=True)
    server = uvicorn.Server(uvicorn.Config(app, log_level="warning", timeout_keep_alive=60))
    server.run([socket.socket(fileno=int(descriptor))])
