"""Lets one step of a stream work while the next step does."""

from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import islice
from typing import TypeVar

Item = TypeVar("Item")


def read_ahead(items: Iterable[Item], batch_size: int) -> Iterator[Item]:
    """The same items; another thread makes the next batch while this one is used."""
    remaining = iter(items)
    with ThreadPoolExecutor(1) as maker:
        coming = maker.submit(list, islice(remaining, batch_size))
        while batch := coming.result():
            coming = maker.submit(list, islice(remaining, batch_size))
            yield from batch
