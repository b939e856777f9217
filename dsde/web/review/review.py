"""Serving the review application."""

import ipaddress
import logging
import mimetypes
import os
import re
import secrets
import socket
import threading
import time
from contextlib import suppress
from typing import Any, Self

from dsde.errors import DsdeError, InputError
from dsde.locations import Location
from dsde.settings.review import USUAL_PORT, ReviewSettings
from dsde.settings.signatures import takes

TOKEN_VARIABLE = "DSDE_REVIEW_TOKEN"

_CLOSING_SECONDS = 2


class Server:
    """A running review server. `url` is the link with its token."""

    def __init__(self, app: Any, listener: socket.socket, url: str) -> None:
        import uvicorn

        config = uvicorn.Config(
            app,
            ws="none",
            lifespan="off",
            log_config=None,
            access_log=False,  # a link holds the token
            server_header=False,
            proxy_headers=False,
            timeout_graceful_shutdown=_CLOSING_SECONDS,
        )
        self.url, self._server = url, uvicorn.Server(config)
        self._thread = threading.Thread(target=self._server.run, args=[[listener]], daemon=True)
        self._thread.start()
        while not self._server.started:
            if not self._thread.is_alive():
                raise DsdeError("the review server could not start")
            time.sleep(0.01)

    def wait(self) -> None:
        """Serve until Ctrl-C."""
        with self, suppress(KeyboardInterrupt):
            while self._thread.is_alive():
                time.sleep(0.5)

    def close(self) -> None:
        self._server.should_exit = True
        self._thread.join()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


@takes(ReviewSettings)
def review(
    work: Location,
    *,
    run: str | None = None,
    rules: Location | None = None,
    wait: bool = True,
    **settings: Any,
) -> Server:
    """Serve the pages in which to review incidents, draw rules and train, and print the link to them.

    The link holds a new token each time, unless the environment variable DSDE_REVIEW_TOKEN gives one.

    Args:
        work: A workspace, or a site's dsde.toml for all its cameras.
        run: The run's name. Default: "default", or each camera's own.
        rules: The file in which a workspace's rules are kept. Default: rules.toml in the workspace.
        wait: Print the link and serve until Ctrl-C. Otherwise return at once, and serve in the background.

    Returns:
        The server, with the link as `url`. `close()` or the end of a `with` block stops it.

    Example:
        >>> with dsde.review("work", port=0, wait=False) as server:
        ...     server.url.startswith("http://127.0.0.1:")
        True
    """
    from dsde.web.review.app import build_app
    from dsde.web.review.guard import Guard
    from dsde.web.review.site import Camera, Site

    site, token = Site.open(work, run, rules, settings), _token()
    listener = _listen(site.settings)
    host, port = listener.getsockname()[:2]
    address, names = ipaddress.ip_address(host), []
    if not address.is_loopback:
        names = [site.settings.host, socket.gethostname()]
        logging.getLogger("dsde").warning(
            "listening on %s: the token and the footage cross the network unencrypted; "
            "prefer an SSH tunnel, or put an HTTPS proxy in front",
            host,
        )
    shown = socket.gethostname() if address.is_unspecified else f"[{host}]" if address.version == 6 else host
    mimetypes.add_type("text/javascript", ".js")  # Windows' registry may say otherwise
    app = Guard(
        build_app(site), token, port, names, site.settings.allow_host, open_network=not address.is_loopback
    )
    server = Server(app, listener, f"http://{shown}:{port}/?token={token}")
    threading.Thread(target=site.each, args=[Camera.now], daemon=True).start()  # while the user clicks
    if wait:
        print(f"Review at {server.url}\nCtrl-C stops it.", flush=True)
        server.wait()
    return server


def _token() -> str:
    token = os.environ.get(TOKEN_VARIABLE) or secrets.token_urlsafe(24)
    if not re.fullmatch(r"[A-Za-z0-9_-]{16,200}", token):
        raise InputError(f"{TOKEN_VARIABLE}: must be 16 or more letters, digits, dashes and underscores")
    return token


def _listen(settings: ReviewSettings) -> socket.socket:
    family = socket.AF_INET6 if ":" in settings.host else socket.AF_INET
    if settings.port is None:
        with suppress(OSError):
            return socket.create_server((settings.host, USUAL_PORT), family=family)
    try:
        return socket.create_server((settings.host, settings.port or 0), family=family)
    except (OSError, UnicodeError, TypeError) as error:
        cause = str(getattr(error, "strerror", None) or error).partition(" (while")[0].lower()
        raise InputError(
            f"{settings.host}:{settings.port or USUAL_PORT}: cannot listen there ({cause})"
        ) from None
