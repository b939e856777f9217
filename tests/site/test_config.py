"""Which workspace is a camera's."""

import shutil
from pathlib import Path

import pytest

import dsde
from dsde.site.config import open_site
from tests.support.sites import WALK, record


@pytest.fixture(scope="module")
def scanned(tmp_path_factory, shared_cluster):
    """Cameras a and b, which record into folders 1 and 2. Tests change only its dsde.toml."""
    folder = tmp_path_factory.mktemp("site")
    for name in ("1/one.mp4", "2/two.mp4"):
        record(folder / name, WALK[:5])
    shutil.copytree(folder / "1", folder / "copy of 1")
    homes(folder, a="1", b="2")
    dsde.scan(folder / "dsde.toml")
    shutil.copytree(folder / "workspaces/a", folder / "workspaces/a.bak")
    return folder


def homes(folder, extra="", **footage):
    tables = (f'[cameras.{name}]\nfootage = "{each}"' for name, each in footage.items())
    (folder / "dsde.toml").write_text("\n".join([*tables, extra]))
    return {name: Path(each.workspace).name for name, each in open_site(folder / "dsde.toml").cameras.items()}


@pytest.mark.parametrize(
    ("footage", "expected"),
    [
        ({"c": "1", "b": "2"}, "a b"),
        ({"a": "2", "b": "1"}, "b a"),
        ({"c": "1", "a": "3"}, "a a-2"),
        ({"a": "3", "b": "2"}, "a b"),
        ({"c": "copy of 1"}, "a"),
        ({"c": "{1,3}/*.mp4"}, "a"),
        ({"c": "3"}, "c"),
        ({"c": "1", "a": "1"}, "c a"),
    ],
)
def test_a_camera_has_the_workspace_that_holds_its_footage(scanned, footage, expected):
    assert " ".join(homes(scanned, **footage).values()) == expected


def test_a_workspace_that_is_named_is_obeyed(scanned):
    assert homes(scanned, 'workspace = "workspaces/c"', c="1") == {"c": "c"}


@pytest.mark.parametrize(
    "text",
    [
        "[cameras.{long}]\nfootage = 'a'",
        "{long} = 1",
        "[cameras]\n{long} = 1",
        "workspaces = '{long}'\n[cameras.a]\nfootage = 'a'",
        *(
            f"[cameras.a]\nfootage = 'a'\n{name} = '{{long}}'"
            for name in (
                "model",
                "classifier",
                "rules",
                "describer",
                "detector",
                "run",
                "notify",
                "timezone",
                "exclude",
            )
        ),
        "[cameras.a]\nfootage = '{long}'",
        "[cameras.a]\nfootage = 'a'\nexclude = '1,{digits}x'",
        "[cameras.a]\nfootage = '" + "{{a,b}}" * 40 + "'",
        "[cameras]\n" + "".join(f"c{number}.footage = 'a'\n" for number in range(1025)),
    ],
    ids=range(17),
)
def test_what_is_far_too_long_is_refused_briefly(tmp_path, text):
    (tmp_path / "a").mkdir()
    (tmp_path / "dsde.toml").write_text(text.format(long="x" * 2**20, digits="1" * 2**20))
    with pytest.raises(dsde.InputError, match=r"dsde\.toml") as error:
        open_site(tmp_path / "dsde.toml")
    assert len(str(error.value)) < 1000
