"""`dsde describe`."""

from collections.abc import Iterator
from typing import Any

import dsde
from dsde.cli.options import AsJson, RunName, Scheduler, Work, Workers, show, with_settings
from dsde.settings.describe import DescribeSettings


@with_settings(DescribeSettings)
def describe(
    work: Work,
    run: RunName = "default",
    workers: Workers = None,
    scheduler: Scheduler = None,
    as_json: AsJson = False,
    **settings: Any,
) -> None:
    """Measure each track's motion and colours and, with a describer, what it looks like."""
    summary = dsde.describe(work, run=run, workers=workers, scheduler=scheduler, **settings)
    show(summary, describe_lines, as_json)


def describe_lines(summary: dict[str, Any]) -> Iterator[str]:
    new = ", ".join(f"{table} in {count:,}" for table, count in summary["measured"].items() if count)
    by = f", with {summary['describer']}" if summary["describer"] else ""
    yield f"Describe  {f'{new} boxes' if new else 'nothing new'}{by}"
