import pytest

from dsde.errors import InputError
from dsde.settings.site import read_site

CAMERA = '[cameras.north]\nfootage = "video"\n'


def read(folder, text, encoding="utf-8"):
    (folder / "dsde.toml").write_bytes(text.encode(encoding))
    return read_site(folder / "dsde.toml")


def test_a_camera_overrides_the_defaults_and_paths_are_relative_to_the_file(tmp_path):
    text = f'[defaults]\nstride = 2\nkeep_days = 3\nmodel = "../gate"\n{CAMERA}stride = 5'
    camera = read(tmp_path, text).cameras["north"]
    assert (camera.stride, camera.keep_days) == (5, 3)
    assert camera.footage == str(tmp_path / "video")
    assert camera.workspace == str(tmp_path / "workspaces/north")
    assert camera.model == str(tmp_path.parent / "gate")
    assert (
        read(tmp_path, f'workspaces = "s3://a/b/"\n{CAMERA}').cameras["north"].workspace == "s3://a/b/north"
    )


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-32"])
def test_a_file_saved_on_windows_reads_the_same(tmp_path, encoding):
    text = '[cameras."Förderband"]\nfootage = "矿井"\n'
    assert read(tmp_path, text.replace("\n", "\r\n"), encoding) == read(tmp_path, text)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (
            CAMERA + "sensitivty = 1",
            "cameras.north: unknown setting 'sensitivty'; did you mean 'sensitivity'",
        ),
        (f"[defaults]\nkeep-days = 1\n{CAMERA}", "defaults: unknown setting 'keep-days'; .* 'keep_days'"),
        ('[camera.north]\nfootage = "a"', "did you mean 'cameras'"),
        (f"stride = 2\n{CAMERA}", r"'stride' belongs under \[defaults\]"),
        (CAMERA + "workers = 2", "'workers' belongs at the top"),
        (CAMERA + "sensitivity = 7", "cameras.north: sensitivity: .* 1"),
        (CAMERA + "refresh_hours = nan", "refresh_hours"),
        ("[cameras.north]", "footage: Field required"),
        ("[[cameras]]\nfootage = 'a'", "must be a table"),
        ("", "names no camera"),
        ('[cameras."../up"]\nfootage = "a"', "cannot name a camera"),
        ('[cameras.a]\nfootage = "C:\\video"', "line 2.*single quotes"),
        ('[cameras.a]\nfootage = "D:\\new"', "single quotes"),
        (CAMERA + '[cameras.b]\nfootage = "b"\nworkspace = "workspaces/north"', "share a workspace"),
        (CAMERA + 'webhook = "$NOT_SET_ANYWHERE"', "NOT_SET_ANYWHERE is not set"),
    ],
)
def test_mistakes_are_refused_with_their_place(tmp_path, text, cause):
    with pytest.raises(InputError, match=f"dsde.toml: .*{cause}"):
        read(tmp_path, text)


@pytest.mark.parametrize(
    "value", ['"ftp://h/s3cret"', '"http://h:s3cret/"', '"http://h/ s3cret"', '["s3cret"]']
)
def test_a_bad_webhook_is_refused_without_being_quoted(tmp_path, value):
    with pytest.raises(InputError, match="webhook: must be an http") as raised:
        read(tmp_path, f"{CAMERA}webhook = {value}")
    assert "s3cret" not in str(raised.value)


def test_the_webhook_may_come_from_the_environment_and_stays_out_of_sight(tmp_path, monkeypatch):
    monkeypatch.setenv("HOOK", "http://127.0.0.1/s3cret")
    site = read(tmp_path, CAMERA + 'webhook = "$HOOK"')
    assert site.cameras["north"].webhook.get_secret_value().endswith("s3cret")
    assert "s3cret" not in repr(site)


def test_an_unknown_camera_is_refused_with_the_nearest(tmp_path):
    with pytest.raises(InputError, match="no camera 'nort'; did you mean 'north'"):
        read(tmp_path, CAMERA).chosen(["nort"])
