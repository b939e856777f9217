"""Lets in only the holder of the token, on a page that this server gave them."""

import ipaddress
import secrets
from collections.abc import Iterable
from contextlib import suppress

from starlette.datastructures import MutableHeaders
from starlette.requests import Request
from starlette.responses import JSONResponse, PlainTextResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

MAX_BODY_BYTES = 256 * 2**10

_HEADERS = {
    "content-security-policy": (
        "default-src 'self'; media-src blob:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "cross-origin-resource-policy": "same-origin",
    "referrer-policy": "same-origin",
    "x-content-type-options": "nosniff",
    "cache-control": "no-store",  # footage of people must not stay in a browser's cache
    "x-accel-buffering": "no",  # nginx passes a video on as it is cut, and keeps none of it on disk
}


class Guard:
    """ASGI middleware. It answers to the machine's own `names`; with `open_network`, to every address too.

    `proxies` are the names, each with or without a port, under which a proxy offers the pages.
    """

    def __init__(
        self,
        app: ASGIApp,
        token: str,
        port: int,
        names: Iterable[str],
        proxies: Iterable[str],
        open_network: bool,
    ) -> None:
        self.app, self.token, self.open_network = app, token, open_network
        self.proxies = {_authority(name) for name in proxies}
        self.names = {"localhost", *map(str.lower, names), *map(_without_port, self.proxies)}
        self.cookie = f"dsde-review-{port}"  # a browser shares cookies among a host's ports

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        request = Request(scope)
        by_link = self._is_token(request.query_params.get("token"))

        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                headers.update(_HEADERS)
                if by_link and refusal is None:
                    headers.append(
                        "set-cookie", f"{self.cookie}={self.token}; Path=/; HttpOnly; SameSite=Strict"
                    )
            await send(message)

        refusal = self._refusal(request, by_link)
        await (refusal or self.app)(scope, receive, send_with_headers)

    def _refusal(self, request: Request, by_link: bool) -> Response | None:
        def refuse(status: int, cause: str) -> Response:
            for_script = "/api/" in request.scope["path"]
            return JSONResponse({"error": cause}, status) if for_script else PlainTextResponse(cause, status)

        headers = request.headers
        host = headers.get("host", "").lower()
        if not self._is_ours(host):
            return refuse(403, "This server is not known by that name; --allow-host adds one.")
        origin = _authority(headers.get("origin", host))
        if origin != host and not {origin, _without_port(origin)} & self.proxies:
            return refuse(403, "Requests from other sites are refused; --allow-host names a proxy.")
        if headers.get("sec-fetch-site", "none") not in ("none", "same-origin") and not by_link:
            return refuse(403, "Requests from other sites are refused.")
        bearer = headers.get("authorization", "").removeprefix("Bearer ")
        if not (by_link or self._is_token(bearer) or self._is_token(request.cookies.get(self.cookie))):
            return refuse(401, "Open the link that `dsde review` printed; it holds the token.")
        if "transfer-encoding" in headers:
            return refuse(411, "A request must give its length.")
        if int(headers.get("content-length", 0)) > MAX_BODY_BYTES:
            return refuse(413, f"A request may hold {MAX_BODY_BYTES // 2**10} KB at most.")
        return None

    def _is_token(self, given: str | None) -> bool:
        return secrets.compare_digest((given or "").encode(errors="replace"), self.token.encode())

    def _is_ours(self, host: str) -> bool:
        """A foreign site can point its own name at us, but cannot have our address as its name."""
        name = _without_port(host)
        with suppress(ValueError):
            if ipaddress.ip_address(name).is_loopback or self.open_network:
                return True
        return name in self.names


def _authority(address: str) -> str:
    """The host and any port, of an origin or of a name that was written as a link."""
    return address.lower().removeprefix("http://").removeprefix("https://").rstrip("/")


def _without_port(host: str) -> str:
    name, colon, port = host.rpartition(":")
    return (name if colon and port.isdecimal() else host).removeprefix("[").removesuffix("]")
