import errno
import html
import re

import pytest
from distributed import KilledWorker
from dsde.flows.artifacts import as_text
from dsde.flows.retries import is_passing
from hypothesis import given
from hypothesis import strategies as st
from markdown_it import MarkdownIt

from dsde.errors import BusyError, DamagedStoreError, DsdeError, InputError


@pytest.mark.parametrize(
    ("error", "passes"),
    [
        (BusyError(), True),
        (ConnectionRefusedError(), True),
        (OSError(errno.ESTALE, "stale handle"), True),
        (KilledWorker("task", None, 3), True),
        (InputError(), False),
        (DamagedStoreError(), False),
        (DsdeError("the disk is full"), False),
        (PermissionError(errno.EACCES, "denied"), False),
        (ValueError(), False),
    ],
)
def test_only_passing_faults_are_retried(error, passes):
    assert is_passing(error) == passes


@given(st.text("![]()<>|*_`\\&#;:/.-@a1矿", min_size=1))
def test_any_name_stays_the_text_of_its_cell(name):
    page = MarkdownIt("commonmark").enable("table").render(f"| a |\n|---|\n| {as_text(name)} |")
    (cell,) = re.findall("<td>(.*)</td>", page)
    assert "<" not in cell
    assert html.unescape(cell) == name
