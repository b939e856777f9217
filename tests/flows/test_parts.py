import errno

import pytest
from distributed import KilledWorker
from dsde.flows.artifacts import as_block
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


@given(st.text("![]()<>|*_`~\\&#;:/.a矿\n", min_size=1) | st.just("\n```\n<b>"))
def test_any_name_stays_text_in_an_artifact(name):
    (block,) = MarkdownIt("commonmark").parse(as_block({name: name}))
    shown = name.replace("\n", "\\n")
    assert (block.type, block.content) == ("fence", f"{shown}  {shown}\n")
