import shutil

import pytest

import dsde
from tests.fixtures.make_site import LATER, webhook
from tests.released.interface import SITE


def test_the_first_scan_of_a_format_1_site_can_be_killed_after_detection(
    tmp_path, monkeypatch, shared_cluster
):
    def die(*arguments, **options):
        raise SystemExit

    shutil.unpack_archive(SITE, tmp_path)
    shutil.copy(tmp_path / "later" / LATER, tmp_path / "gate")
    with webhook() as posts:
        with monkeypatch.context() as patch, pytest.raises(SystemExit):
            patch.setattr(dsde, "classify", die)
            dsde.scan(tmp_path / "dsde.toml")
        assert dsde.scan(tmp_path / "dsde.toml")["gate"].get("error") is None
    assert [body["source"] for _, body in posts] == [LATER]
