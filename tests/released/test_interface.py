"""The released interface may grow, but nothing in it may go, or change its name or its default."""

import inspect
import json
import shutil
from contextlib import chdir
from importlib import import_module

import pytest
import xarray as xr

import dsde
from tests.fixtures.make_site import KEPT, LATER, webhook
from tests.fixtures.make_workspace import FRAMES
from tests.released import interface
from tests.released.interface import REQUIRED, age, keys, parameters, toml

SNAPSHOTS = {path.stem: json.loads(path.read_text()) for path in interface.SNAPSHOTS}
RELEASED = SNAPSHOTS["31bc520"]
EFFORT = {"added_frames", "added_recordings", "fitted", "encoded", "seconds_per_frame"}


@pytest.fixture(scope="module")
def commands():
    return interface.commands()


@pytest.fixture(scope="module")
def tour(tmp_path_factory):
    with chdir(tmp_path_factory.mktemp("tour")):
        return interface.Tour(RELEASED["keywords"])


@pytest.fixture
def site(tmp_path):
    shutil.unpack_archive(interface.SITE, tmp_path)
    return tmp_path


def each_released(section):
    cases = [
        pytest.param(name, released, id=f"{release} {name}")
        for release, snapshot in SNAPSHOTS.items()
        for name, released in snapshot.get(section, {}).items()
    ]
    return pytest.mark.parametrize(("name", "released"), cases)


def function(name):
    if "." in name:
        kind, method = name.split(".")
        return getattr(interface.accessors()[kind], method)
    assert name in dsde.__all__
    return getattr(dsde, name)


def assert_takes(function, released):
    now = parameters(function)
    for name, (position, default) in released.items():
        assert name in now
        assert position in (None, now[name][0]), f"{name} has moved"
        assert default in (REQUIRED, now[name][1]), f"{name} has another default"
    assert not [name for name in now.keys() - released.keys() if now[name][1] == REQUIRED]


def missing(released, value):
    """A key whose value was empty or null may have gained keys of its own."""
    now = keys(value)
    return [
        key for key in set(released) - now if not any(each.startswith((f"{key}.", f"{key}[")) for each in now)
    ]


def outcome(summary, released, path=""):
    """A summary's released entries, less those that say how much work the call had left to do."""
    if not isinstance(summary, dict):
        return summary if isinstance(summary, str) or path else None
    return {
        key: outcome(value, released, f"{path}{key}.")
        for key, value in summary.items()
        if key not in EFFORT and any(f"{each}.".startswith(f"{path}{key}") for each in released)
    }


@each_released("commands")
def test_a_command_keeps_its_arguments_and_options(commands, name, released):
    now = commands[name]
    for option, facts in released.items():
        assert option in now
        assert now[option].get("flag") == facts.get("flag"), option
        assert now[option].get("repeats") or not facts.get("repeats"), option
        if "choices" in now[option]:
            assert set(facts.get("choices", [])) <= set(now[option]["choices"]), option
        if facts["default"] is None:
            assert now[option]["default"] != REQUIRED, option
        elif facts["default"] != REQUIRED:
            assert now[option]["default"] == facts["default"], option
    assert not [option for option in now.keys() - released.keys() if now[option]["default"] == REQUIRED]


@each_released("errors")
def test_an_error_is_caught_as_before(name, released):
    assert set(released) <= {base.__name__ for base in function(name).__mro__}


@each_released("functions")
def test_a_function_or_accessor_method_keeps_its_parameters(name, released):
    assert_takes(function(name), released)


@pytest.mark.parametrize("name", RELEASED["keywords"])
def test_a_keyword_that_becomes_a_parameter_keeps_its_default(name):
    """None or a sentinel will do too, since some stages take what is not given from the workspace."""
    now = inspect.signature(function(name)).parameters
    for keyword, default in RELEASED["keywords"][name].items():
        if keyword in now and isinstance(now[keyword].default, str | int | float | list | tuple):
            assert interface.plain(now[keyword].default) == default, keyword


@pytest.mark.parametrize("name", RELEASED["keywords"])
def test_every_keyword_is_taken_and_its_released_default_changes_nothing(tour, name):
    bare, spelled_out = tour.returned[name], tour.spelled_out[name]
    if name == "DataTree.stages":  # bare, it wrongly showed the paper's extraction of a `robust` run
        bare = tour.returned["open"].dsde.stages(12, window=33)
    if isinstance(bare, xr.DataArray | xr.Dataset):
        xr.testing.assert_identical(bare, spelled_out)
    else:
        released = RELEASED["returned"][name]
        assert outcome(bare, released) == outcome(spelled_out, released)


@each_released("flows")
def test_a_flow_keeps_its_name_parameters_and_settings(name, released):
    flows = import_module("dsde.flows")
    assert name in flows.__all__
    flow = getattr(flows, name)
    assert flow.name == released["name"]
    assert_takes(flow.fn, released["parameters"])
    for parameter, settings in released["settings"].items():
        now = interface.flow_settings(flow)[parameter]
        assert {key: now.get(key, "<gone>") for key in settings} == settings


@each_released("printed")
def test_a_command_keeps_its_json_keys(tour, name, released):
    assert missing(released, tour.printed[name]) == []


@each_released("returned")
def test_a_result_keeps_its_fields(tour, name, released):
    assert missing(released, tour.returned[name]) == []


@each_released("served")
def test_a_route_of_the_review_application_keeps_its_answer(tour, name, released):
    assert missing(released, tour.served[name]) == []


def test_the_metrics_keep_their_names(tour):
    assert set(RELEASED["metrics"]["names"]) <= set(tour.metrics)


def test_a_trial_alert_has_the_webhooks_fields(tour):
    [(_, body)] = tour.trials
    assert body["kind"] == "test" and set(RELEASED["webhook"]["fields"]) <= set(body)


def test_every_key_of_a_rule_is_taken_with_its_default():
    rules = [
        {"kind": "zone", "zone": "0,0 9,9", "seconds": 2, "hours": ["22:00-06:00"], "object": ["person"]},
        {"kind": "line", "line": "0,0 0,9", "direction": "left"},
        {"kind": "near", "distance": 5, "other": ["car"]},
        {"kind": "still", "seconds": 5},
        {"kind": "down"},
    ]
    released = RELEASED["toml"]["rule"]
    assert {"name"}.union(*rules) == set(released)
    for rule in rules:
        [parsed] = interface.parsed_rules([{"name": "a", **rule}])
        assert {key: parsed[key] for key in released} == released | rule | {"name": "a"}


def test_the_webhook_keeps_its_fields(tour):
    [(headers, body)] = tour.posts
    fields = RELEASED["webhook"]["fields"]
    assert {name: type(body.get(name)).__name__ for name in fields} == fields
    assert (body["camera"], body["run"], body["kind"], body["label"]) == (
        "gate",
        "default",
        "object",
        "unsafe",
    )
    assert (body["source"], body["clock"]) == (LATER, "2026-03-14T11:00:05.500")  # the act, not its padding
    assert (headers["Content-Type"], headers["Idempotency-Key"]) == ("application/json", body["id"])


@pytest.mark.parametrize(
    ("table", "cluster"), [("defaults", {"workers": 1}), ("cameras.new", {"scheduler": "tcp://127.0.0.1:0"})]
)
def test_every_key_of_dsde_toml_is_taken(site, table, cluster):
    """There is no footage, so the scan opens no cluster and posts nothing."""
    (site / "empty").mkdir()
    own = {"footage": "empty", "workspace": "new"}
    values = RELEASED["toml"]["camera"] | {"webhook": "$DSDE_WEBHOOK", "size": "source", "backbone": "shape"}
    values |= dict.fromkeys(["model", "classifier"], "workspaces/gate")
    values |= dict.fromkeys(["bandwidth", "gpa_bandwidth"], 0.1)
    values |= {f"keep_{kind}{unit}": 3 for kind in ("", "pictures_", "results_") for unit in ("days", "gb")}
    values |= {"timezone": "UTC", "clock_format": "%Y%m%d-%H%M%S", "rules": "rules.toml"}
    values |= {"detector": "detector.onnx", "detector_confidence": 0.5}
    (site / "rules.toml").write_text(f"[[rules]]\n{toml(interface.IN_VIEW)}")
    values |= {"fps": 10, "min_area": 30, "start": 0, "end": 60}
    assert None not in values.values()
    tables = {"defaults": {}, "cameras.new": own}
    tables[table] = {key: value for key, value in values.items() if key not in own} | tables[table]
    text = "".join(f"[{name}]\n{toml(each)}" for name, each in tables.items())
    (site / "dsde.toml").write_text(toml(RELEASED["toml"]["site"] | cluster) + text)
    with webhook():
        assert dsde.scan(site / "dsde.toml", workers=1)["new"]["status"] == "waiting"


def test_dsde_toml_keeps_its_defaults(site):
    config, bare = site / "dsde.toml", '[cameras.new]\nfootage = "gate"\n'
    config.write_text(bare)
    shutil.rmtree(site / "workspaces")  # or it would be taken for a camera that was renamed
    for file in (site / "gate").iterdir():
        age(file, 61 if file.name == KEPT else 20)
    waiting = dsde.scan(config)["new"]
    assert (waiting["frames"], waiting["needed_frames"], waiting["still_being_written"]) == (FRAMES, 100, 2)

    for file in (site / "gate").iterdir():
        age(file, 3600)
    assert dsde.scan(config)["new"]["status"] == "updated"
    assert (site / "workspaces/new/runs/default/report.html").exists()

    camera = {key: value for key, value in RELEASED["toml"]["camera"].items() if value != REQUIRED}
    config.write_text(toml(RELEASED["toml"]["site"]) + bare + toml(camera))
    assert dsde.scan(config)["new"]["status"] == "unchanged"
