"""Where alerts go: the webhook, and Apprise's services. An address may hold a token, so none is quoted."""

import base64
import hashlib
import http.client
import json
import logging
import re
import tempfile
import time
import urllib.error
import urllib.request
from abc import ABC, abstractmethod
from dataclasses import dataclass
from email.utils import parsedate_to_datetime
from functools import lru_cache
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit

import dsde
from dsde.errors import DsdeError
from dsde.settings.notifiers import apprise_log, notifier
from dsde.settings.site import CameraSettings

WEBHOOK = "webhook"

_TIMEOUT_SECONDS = 20
_TOO_MANY_REQUESTS = 429
_BUSY = (_TOO_MANY_REQUESTS, 502, 503, 504)
_STATUS = re.compile(r"(?:error|status|code)[ =:]*([3-5]\d\d)\b", re.I)
# Failures that no message is at fault for, by the words in Apprise's log. The first that fits counts.
_CAUSES = {
    r"authenticat|not authori[sz]ed": "refused the login",
    r"certificate|ssl": "has a TLS certificate or setting that does not fit",
    r"name or service|nodename|name resolution|getaddrinfo": "cannot be reached (its host is unknown)",
    r"connection refused": "cannot be reached (the connection was refused)",
    r"timed out|timeout|could not be delivered": "did not answer in time",
    r"connection (error|could not)|socket error": "cannot be reached",
}


@dataclass(frozen=True)
class Message:
    fields: dict[str, Any]  # what the webhook gets
    title: str
    body: str
    level: str = "warning"  # or success, or failure
    picture: str | None = None  # a JPEG in Base64


class DeliveryError(DsdeError):
    """`refused` if this message may be at fault. `wait` is the seconds that the service asks for."""

    def __init__(
        self, cause: str, *, refused: bool = False, status: int | None = None, wait: float | None = None
    ) -> None:
        super().__init__(cause)
        self.refused, self.wait, self.is_rate_limit = refused, wait, status == _TOO_MANY_REQUESTS
        self.has_posted_text = False  # and only the picture failed


class Destination(ABC):
    """`name` is by its place in the settings. Close it after use."""

    takes_pictures = False

    def __init__(self, name: str, address: str) -> None:
        self.name, self._address = name, address.strip()

    @property
    def key(self) -> str:
        """Names its outbox, wherever the address stands in the settings: its kind, a dash, and a hash."""
        scheme = re.sub(r"\W|s$", "", self._address.partition("://")[0].lower())[:20]
        return f"{WEBHOOK if self.name == WEBHOOK else scheme}-{_slow_hash(self._address)}"

    @abstractmethod
    def send(self, message: Message) -> None:
        """Raises DeliveryError."""

    def close(self) -> None:  # noqa: B027
        pass


def destinations(camera: CameraSettings) -> list[Destination]:
    found: list[Destination] = (
        [_Webhook(WEBHOOK, camera.webhook.get_secret_value())] if camera.webhook else []
    )
    addresses = [address.get_secret_value() for address in camera.notify]
    return found + [
        _Service(f"notify-{place + 1}", address)
        for place, address in enumerate(addresses)
        if address not in addresses[:place]
    ]


@lru_cache(256)
def _slow_hash(address: str) -> str:
    """Short and slow, so that it is no help in guessing a password."""
    return hashlib.pbkdf2_hmac("sha256", address.encode(errors="replace"), b"dsde outbox", 20_000).hex()[:8]


class _StayPut(urllib.request.HTTPRedirectHandler):
    def redirect_request(self, *arguments: Any, **options: Any) -> None:
        return None


class _Webhook(Destination):
    def send(self, message: Message) -> None:
        parts = urlsplit(self._address)
        headers = {
            "Content-Type": "application/json",
            "Idempotency-Key": message.fields["id"],
            "User-Agent": f"dsde/{dsde.__version__}",
        }
        login, _, host = parts.netloc.rpartition("@")
        if login:
            secret = f"{unquote(parts.username or '')}:{unquote(parts.password or '')}"
            headers["Authorization"] = f"Basic {base64.b64encode(secret.encode()).decode()}"
        body = json.dumps(message.fields).encode()
        request = urllib.request.Request(parts._replace(netloc=host).geturl(), body, headers)
        try:
            urllib.request.build_opener(_StayPut).open(request, timeout=_TIMEOUT_SECONDS).close()
        except urllib.error.HTTPError as error:
            error.close()
            raise _answered("the webhook", error.code, error.headers.get("Retry-After")) from None
        except (OSError, ValueError, http.client.HTTPException) as error:
            reason = getattr(error, "reason", error)
            raise DeliveryError(f"the webhook cannot be reached ({type(reason).__name__})") from None


def _answered(who: str, status: int, retry_after: str | None = None) -> DeliveryError:
    redirect = ", a redirect, which is not followed" if status < 400 else ""
    wait = _seconds_to_wait(retry_after) if status in _BUSY else None
    refused = not (status in _BUSY or redirect)
    return DeliveryError(f"{who} answered {status}{redirect}", refused=refused, status=status, wait=wait)


def _seconds_to_wait(header: str | None) -> float | None:
    """Retry-After is a number of seconds, or a date."""
    try:
        text = (header or "").strip()
        return max(
            0.0, int(text) if text.isdigit() else parsedate_to_datetime(text).timestamp() - time.time()
        )
    except ValueError:
        return None


class _Service(Destination):
    """One Apprise object sends all of a scan's messages, since its throttle lives in it."""

    takes_pictures = True
    _services: Any = None
    _mqtt: Any = None
    _mqtt_refusal: str | None = None

    def send(self, message: Message) -> None:
        import apprise

        services = self._services = self._services or self._open()
        with tempfile.TemporaryDirectory() as folder, apprise_log() as log:
            picture = None
            if message.picture and services[0].attachment_support:
                picture = str(Path(folder, f"{message.fields['id']}.jpg"))
                Path(picture).write_bytes(base64.b64decode(message.picture))
            text = apprise.NotifyFormat.TEXT
            if services.notify(message.body, message.title, message.level, body_format=text, attach=picture):
                return
        error = self._failure(log)
        posts = (each for each in log if each.levelno == logging.INFO and str(each.msg).startswith("Sent "))
        error.has_posted_text = bool(picture) and len(services[0]) == 1 and any(posts)
        if self._mqtt:  # or its client would send the message by itself, later
            self.close()
        raise error

    def _open(self) -> Any:
        services = notifier(self._address)
        if self._address.lower().startswith("mqtt"):
            service: Any = services[0]
            # At QoS 0, a message counts as sent before the broker has refused the login.
            service.qos = service.qos if re.search(r"[?&]qos=", self._address, re.I) else 1
            self._mqtt, service.client.on_connect = service.client, self._note_connection
        return services

    def _note_connection(self, client: Any, data: Any, flags: Any, reason: Any, *rest: Any) -> None:
        self._mqtt_refusal = str(reason) if reason != 0 else None

    def _failure(self, log: list[logging.LogRecord]) -> DeliveryError:
        who = f"notify address {self.name.rpartition('-')[2]} ({self._services[0].service_name})"
        said = " ".join(
            each.getMessage()
            for each in log
            if each.levelno >= logging.WARNING or str(each.msg).startswith("Socket Exception")
        )
        if self._mqtt_refusal:
            return DeliveryError(f"{who} refused the connection: {self._mqtt_refusal}")
        if status := _STATUS.search(said):
            return _answered(who, int(status[1]))
        if smtp := re.search(r"\(([45]\d\d), b?['\"]", said):
            is_login = smtp[1] in ("530", "534", "535")
            cause = f"{who} {'refused the login, with' if is_login else 'answered'} {smtp[1]}"
            return DeliveryError(cause, refused=smtp[1] >= "550")
        known = next((words for pattern, words in _CAUSES.items() if re.search(pattern, said, re.I)), None)
        return DeliveryError(f"{who} {known or 'did not take the message'}", refused=not known)

    def close(self) -> None:
        if self._mqtt:
            self._mqtt.disconnect()
            self._mqtt.loop_stop()
        self._services = self._mqtt = self._mqtt_refusal = None
