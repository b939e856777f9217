"""`dsde serve`: a Prefect server and a runner of scheduled scans, started and stopped together."""

import asyncio
import logging
import os
import signal
import socket
import sys
import time
from contextlib import ExitStack, suppress
from datetime import timedelta
from pathlib import Path
from typing import cast
from urllib.parse import urlsplit
from uuid import UUID

from filelock import FileLock, Timeout
from prefect import get_client
from prefect.exceptions import PrefectHTTPStatusError
from prefect.runner import Runner
from prefect.settings import PREFECT_API_URL, temporary_settings
from prefect.types.entrypoint import EntrypointType

from dsde.errors import BusyError, DsdeError, InputError
from dsde.settings.site import Site, read_site
from dsde.store.versions import digest

from .children import child
from .operations import scan
from .server import local_server, login, named_server

_STOP_SECONDS = 20


def serve(config: str, *, server: str | None, port: int, state: str | None) -> None:
    """Scan on the schedule in `config` until SIGINT or SIGTERM. `state` holds the server's database."""
    site, log = read_site(config), logging.getLogger("dsde")
    home = Path(state).expanduser().absolute() if state else site.path.with_name(f".{site.path.stem}-server")
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, _interrupt)
    with suppress(KeyboardInterrupt), ExitStack() as held:
        environment = {"PREFECT_RUNNER_POLL_FREQUENCY": str(int(min(10, site.settings.every_seconds)))}
        if url := server or named_server():
            url = _api_address(url)
        else:
            log.info("Starting a Prefect server, with its database in %s", home)
            held.enter_context(_sole_use_of(home))
            url = held.enter_context(local_server(home, port))
            environment["PREFECT_HOME"] = str(home)
            if secret := login():
                environment["PREFECT_API_AUTH_STRING"] = secret
            else:
                log.warning(
                    "every user of this machine can run code through that server; "
                    "for a login, set PREFECT_API_AUTH_STRING=USER:PASSWORD"
                )
        environment["PREFECT_API_URL"] = url
        runner = held.enter_context(
            child(__name__, [str(site.path)], environment, grace_seconds=_STOP_SECONDS)
        )
        every = site.settings.every_seconds
        log.info("Scanning %s every %g s. See the runs at %s; Ctrl-C stops.", site.path, every, _shown(url))
        while runner.poll() is None:
            time.sleep(0.5)
        raise DsdeError(f"the runner of the scans ended with code {runner.returncode}; its log is above")


def _interrupt(number: int, frame: object) -> None:
    for each in (signal.SIGINT, signal.SIGTERM):  # a second signal must not cut the stopping short
        signal.signal(each, signal.SIG_IGN)
    raise KeyboardInterrupt


def _sole_use_of(home: Path) -> FileLock:
    lock = FileLock(home / "serve.lock", timeout=0)
    try:
        home.mkdir(parents=True, exist_ok=True)
        with lock:
            return lock
    except Timeout:
        raise BusyError(f"{home}: in use by another `dsde serve`") from None
    except OSError as error:
        raise InputError(f"{home}: cannot be written ({error.strerror}); choose another --state") from None


def _api_address(url: str) -> str:
    """The address of a server that answers, given that of its API or of its pages."""
    if not url.startswith(("http://", "https://")):
        raise InputError(f"{url}: a Prefect server's address starts with http:// or https://")
    url = url.rstrip("/") + ("" if urlsplit(url).path.strip("/") else "/api")
    with temporary_settings({PREFECT_API_URL: url}), get_client(sync_client=True) as client:
        if client.api_healthcheck() is not None:
            raise DsdeError(f"{_shown(url)}: no Prefect server answers there")
        try:
            client.read_flows(limit=1)
        except PrefectHTTPStatusError as error:
            status = error.response.status_code
            remedy = "; set PREFECT_API_AUTH_STRING=USER:PASSWORD" if status == 401 else ""
            raise InputError(f"{_shown(url)}: the server answers {status}{remedy}") from None
    return url


def _shown(url: str) -> str:
    parts = urlsplit(url)
    return parts._replace(netloc=parts.netloc.rpartition("@")[2]).geturl().removesuffix("/api")


def deployment_name(site: Site) -> str:
    """Its own for each file and machine, so that sites that share a server never run each other's scans."""
    return f"serve-{digest(socket.gethostname(), os.fsdecode(site.path))[:8]}"


def main() -> None:
    site = read_site(sys.argv[1])
    # The runner's own limit: one on the server stays taken after a power cut, and would end all scans.
    runner = Runner(name=deployment_name(site), limit=1)
    deployment = runner.add_flow(
        scan,
        name=deployment_name(site),
        description="Started by `dsde serve`.",
        interval=timedelta(seconds=site.settings.every_seconds),
        parameters={"config": str(site.path)},
        entrypoint_type=EntrypointType.MODULE_PATH,
    )
    with get_client(sync_client=True) as client:
        client.create_flow_run_from_deployment(cast(UUID, deployment))  # the schedule starts an interval on
    asyncio.run(runner.start())
