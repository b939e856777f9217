"""Apprise, set up so that it fetches nothing and logs no address."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import apprise

_heard: ContextVar[list[logging.LogRecord] | None] = ContextVar("apprise_log", default=None)


def notifier(address: str) -> "apprise.Apprise":
    """Apprise, with the service at this address if it knows it."""
    import apprise

    logging.getLogger("apprise").addFilter(_divert)
    logging.getLogger("apprise").setLevel(logging.DEBUG)
    # No logos, which the service would fetch from Apprise's site.
    asset = apprise.AppriseAsset(
        app_id="dsde", app_desc="dsde", app_url="", image_url_mask="", image_url_logo="", async_mode=False
    )
    services = apprise.Apprise(asset=asset)
    services.add(address.strip())
    return services


@contextmanager
def apprise_log() -> Iterator[list[logging.LogRecord]]:
    """What Apprise logs inside, its only account of a failure. The records quote addresses."""
    records: list[logging.LogRecord] = []
    token = _heard.set(records)
    try:
        yield records
    finally:
        _heard.reset(token)


def _divert(record: logging.LogRecord) -> bool:
    if (records := _heard.get()) is not None:
        records.append(record)
    return False
