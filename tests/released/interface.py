"""Describes the public interface as JSON, by inspecting it and by using it. It imports nothing private."""

import inspect
import json
import os
import shutil
import time
from collections.abc import Mapping
from importlib import import_module
from pathlib import Path
from typing import Literal, get_args, get_origin, get_type_hints

import numpy as np
import typer.main
import xarray as xr
from typer.testing import CliRunner

import dsde
from dsde.cli.app import build_app
from tests.fixtures.make_format_2_site import destinations, queue, reviewing
from tests.fixtures.make_site import KEPT, LATER, PRUNED, webhook

SITE = Path(__file__).parents[1] / "fixtures/format-1-site.zip"
FORMAT_2_SITE = SITE.with_name("format-2-site.zip")
SNAPSHOTS = [Path(__file__).with_name(name) for name in ("0.1.0.json", "31bc520.json")]
REQUIRED = "<required>"
IN_VIEW = {"name": "in view", "kind": "zone", "zone": "0,0 32,24"}


def plain(value):
    if hasattr(value, "model_dump"):
        return value.model_dump(mode="json")
    return json.loads(json.dumps(value, default=str))


def parameters(function):
    """Each named parameter's position, which is None if it is keyword-only, and its default."""
    return {
        name: [
            None if each.kind is each.KEYWORD_ONLY else position,
            REQUIRED if each.default is each.empty else plain(each.default),
        ]
        for position, (name, each) in enumerate(inspect.signature(function).parameters.items())
        if each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY)
    }


def defaults(model):
    return {
        name: REQUIRED if field.is_required() else plain(field.get_default(call_default_factory=True))
        for name, field in model.model_fields.items()
    }


def flow_settings(flow):
    """The fields and defaults of each parameter that takes a group of settings."""
    return {
        name: defaults(kind)
        for name, hint in get_type_hints(flow.fn).items()
        for kind in (hint, *get_args(hint))
        if hasattr(kind, "model_fields")
    }


def accessors():
    """The accessor classes, which are registered by the time that a density or a workspace is at hand."""
    dsde.estimate_density(np.arange(40, dtype=np.uint8).reshape(10, 2, 2), "cd")
    assert callable(dsde.open)
    return {"DataArray": xr.DataArray.dsde, "DataTree": xr.DataTree.dsde}


def commands():
    """Each command's arguments by position, and its options by flag."""
    root = typer.main.get_command(build_app())
    return {name: _command(each) for name, each in {"dsde": root, **root.commands}.items()}


def _command(command):
    described, position = {}, 0
    for each in command.params:
        facts = {"default": _default(each)}
        if each.multiple or each.nargs == -1:
            facts["repeats"] = True
        if choices := _choices(each):
            facts["choices"] = sorted(choices)
        if each.param_type_name == "argument":
            described[f"argument {position}"] = facts
            position += 1
            continue
        if each.is_flag:
            facts |= {"flag": True, "default": bool(each.default or each.secondary_opts)}
        name, *aliases = sorted(each.opts, key=len, reverse=True)
        for flag in (name, *aliases, *each.secondary_opts):
            described[flag] = facts
    return described


def _choices(parameter):
    if hasattr(parameter, "type"):  # a Typer that is built on Click
        return getattr(parameter.type, "choices", ())
    kind = parameter.type_descriptor.annotation
    return get_args(kind) if get_origin(kind) is Literal else ()


def _default(parameter):
    """An option that is passed on only when it is given has None, and states its default in its help."""
    if parameter.required:
        return REQUIRED
    if parameter.default not in (None, [], ()):
        return str(parameter.default)
    if isinstance(getattr(parameter, "show_default", None), str):
        return parameter.show_default
    _, found, stated = (getattr(parameter, "help", None) or "").rpartition("Default: ")
    return stated.removesuffix(".") if found else None


def keys(value, path=""):
    """The path of every key in a JSON value, or of every node, variable and attribute in an xarray one."""
    if isinstance(value, xr.DataTree):
        value = {**value.children, **value.to_dataset(inherit=False).variables, "attrs": value.attrs}
    elif isinstance(value, xr.Dataset):
        value = {**value.variables, "attrs": value.attrs}
    elif isinstance(value, xr.DataArray):
        value = {"dims": value.variable, "coords": dict.fromkeys(value.coords), "attrs": value.attrs}
    if isinstance(value, xr.Variable):
        return {f"{path}({','.join(value.dims)})"}
    if isinstance(value, Mapping) and value:
        return {key for name, each in value.items() for key in keys(each, f"{path}.{name}".lstrip("."))}
    if isinstance(value, list) and any(isinstance(each, Mapping) for each in value):
        return {key for each in value for key in keys(each, f"{path}[]")}
    return {path or type(value).__name__}


def toml(values):
    lines = []
    for name, value in values.items():
        if isinstance(value, dict):
            lines += [f"{name}.{line}" for line in toml(value).splitlines(keepends=True)]
        elif value is not None:
            lines.append(f"{name} = {json.dumps(value)}\n")
    return "".join(lines)


def parsed_rules(rules):
    """As the settings of the `incidents` flow read them."""
    settings, _ = get_args(get_type_hints(import_module("dsde.flows").incidents.fn)["settings"])
    return plain(settings(rules=rules))["rules"]


class Tour:
    """Uses every command and function once, in the current folder, and keeps what each gave.

    `keywords` holds, for each function, the released keywords of its `**settings` with their defaults.
    """

    def __init__(self, keywords):
        self.keywords, self.printed, self.returned, self.spelled_out = keywords, {}, {}, {}
        self.served, self._app = {}, build_app()
        shutil.unpack_archive(SITE, ".")
        np.save("mean.npy", np.linspace(0.2, 0.8, 64).reshape(8, 8))
        self._use_stages()
        self._use_functions()
        self._use_accessors()
        self._use_site()
        self._use_review()

    def _command(self, line, exit_code=0, case=""):
        result = CliRunner().invoke(self._app, [*line.split(), "--json"])
        assert result.exit_code == exit_code, f"dsde {line}: {result.exception!r}\n{result.output}"
        self.printed[f"{line.split()[0]} {case}".strip()] = json.loads(result.stdout)

    def _call(self, function, *arguments, name=None, **given):
        """Call it as it is, and again with the released default of each other keyword spelled out."""
        name = name or function.__name__
        self.returned[name] = function(*arguments, **given)
        if name in self.keywords:
            self.spelled_out[name] = function(*arguments, **self.keywords[name] | given)

    def _use_stages(self):
        # The demo draws no video if it finds one, which saves most of a minute.
        Path("demo/demo").mkdir(parents=True)
        video = "laneway-20260314-081500.mp4"
        shutil.copy(f"gate/{KEPT}", f"demo/demo/{video}")
        labels = Path("labels.csv").read_text().replace(KEPT, video).splitlines(keepends=True)
        Path("demo/demo/labels.csv").write_text("".join(line for line in labels if PRUNED not in line))
        self._command("demo -o demo")

        Path("broken.mp4").write_text("not a video")
        self._command("ingest gate broken.mp4 -o work", exit_code=3)
        self._command("fit work --method paper", case="paper")
        self._command("detect work --method paper --window 3 --min-area 30 --run paper", case="paper")
        self._command("fit work")
        self._command("detect work --method robust --masks")
        self._command("train work --labels labels.csv --backbone shape --splits 2")
        self._command("classify work")
        self._command("run gate -o work --masks --labels boxes.csv")
        Path("rules.toml").write_text(f"[[rules]]\n{toml(IN_VIEW)}")
        self._command("incidents work --rules rules.toml")
        self._command("verdicts work --export verdicts.jsonl")
        self._command("init gate -o surveyed.toml")
        self._command("baseline work")
        self._command("import work --detections boxes.csv --run imported")
        self._command("evaluate work --labels boxes.csv --run default --run mog2")
        dsde.export("work", format="masks", output="masks")
        self._command("evaluate work --labels masks", case="masks")
        self._command("rescore work --run keen --sensitivity 0.6")
        self._command("simulate -o study --mean mean.npy --n 10 --replications 1 --workers 1")
        self._command("info work")

    def _use_functions(self):
        self._call(dsde.ingest, "gate", "own")
        self._call(dsde.fit, "own")
        self._call(dsde.detect, "own")
        self._call(dsde.run, "gate", "own")
        self._call(dsde.train, "own", "labels.csv", splits=2)
        self._call(dsde.classify, "own")
        self._call(dsde.incidents, "own", rules=[IN_VIEW])
        self._call(dsde.verdicts, "own", merge="verdicts.jsonl")
        self.returned["init"] = dsde.init("gate", "own.toml")
        self._call(dsde.evaluate, "own", "boxes.csv")
        self._call(dsde.baseline, "own")
        self._call(dsde.import_detections, "own", detections="boxes.csv", run="imported")
        self._call(dsde.rescore, "own", run="again")
        self._call(dsde.export, "own", format="csv", output="own.csv")
        self._call(dsde.simulate, "study", mean="mean.npy", n=[10], replications=1, workers=1)
        self._call(dsde.report, "own")
        self._call(dsde.info, "own")
        self._call(dsde.verify, "own")
        self._call(dsde.prune, "own", keep_days=365_000)
        self._call(dsde.demo, "demo")
        self._call(dsde.open, "work")

    def _use_accessors(self):
        tree = self.returned["open"]
        luma = tree["frames"].luma[:20].compute()
        self._call(dsde.estimate_density, luma)
        density = self.returned["estimate_density"]
        for kind, accessor, calls in (
            ("DataArray", density.dsde, {"density_map": [luma.values[0]]}),
            ("DataTree", tree.dsde, {"curve": [1, 2], "density_map": [12], "activity": []}),
            ("DataTree", tree.dsde, {"stages": [12], "plot_stages": [12]}),
        ):
            for method, arguments in (calls | {"background": [], "spread": [], "entropy": []}).items():
                self._call(getattr(accessor, method), *arguments, name=f"{kind}.{method}")

    def _use_site(self):
        shutil.copy(f"later/{LATER}", "gate")
        shutil.copy("broken.mp4", "gate")
        with webhook() as self.posts:
            self._command("scan", exit_code=3)
            self._call(dsde.scan)
            self._command("status --prometheus metrics.prom")
            self._call(dsde.status)
        with webhook() as self.trials:
            self._command("status --test-alerts", case="alerts")
        lines = Path("metrics.prom").read_text().splitlines()
        self.metrics = sorted({line.partition("{")[0] for line in lines if not line.startswith("#")})
        Path("empty").mkdir()
        Path("odd.toml").write_text('[cameras.empty]\nfootage = "empty"\n[cameras.gone]\nfootage = "gone"\n')
        self._command("scan odd.toml", exit_code=1, case="waiting and failed")
        self._command("prune own --keep-days 0")
        next(path for path in Path("work/frames.zarr/luma/c").rglob("*") if path.is_file()).unlink()
        self._command("verify work", exit_code=1)

    def _use_review(self):
        shutil.unpack_archive(FORMAT_2_SITE, "reviewed")
        with destinations():
            dsde.scan("reviewed/dsde.toml")
            with reviewing("reviewed/dsde.toml") as self._client:
                self._key = next(row["key"] for row in queue(self._client)[::-1] if row["reason"] == "unsafe")
                self._use_routes()

    def _route(self, line, body=None):
        """Keep the answer's JSON, or else its media type. An error would be kept as its status."""
        method, path = line.split()
        path = path.replace("SUBJECT", f"CAMERA/subjects/{self._key}").replace("CAMERA", "/api/cameras/gate")
        answer = self._client.request(method, path, json=body)
        kind = answer.headers.get("content-type", "").partition(";")[0]
        content = answer.json() if kind == "application/json" else {kind: None}
        self.served[line] = content if answer.is_success else {f"status {answer.status_code}": content}
        return content

    def _finish_job(self):
        while (job := self._route("GET CAMERA/job"))["running"]:
            time.sleep(0.05)
        assert not job["error"], job

    def _use_routes(self):
        filters = "camera=gate&day=2026-03-14&reason=unsafe&verdict=all&order=newest&offset=1"
        for path in ("/", "/api/site", "/api/queue", f"/api/queue?{filters}", "/api/queue?verdict=maybe"):
            self._route(f"GET {path}")
        for path in ("cameras", "cameras?until=2026-03-15", "summary", "summary.csv"):
            self._route(f"GET /api/{path}")
        for part in ("", "/clip?part=0", "/video?part=0", "/clip.mp4", "/still.jpg", "/similar"):
            self._route(f"GET SUBJECT{part}")
        for part in ("scene.jpg", "lessons", "subjects/i-nothing"):
            self._route(f"GET CAMERA/{part}")
        said = self._route("POST SUBJECT/verdict", {"label": "unsafe", "note": "Seen", "by": "Cy"})
        self._route("POST CAMERA/undo", {"id": said["id"], "key": self._key, "by": "Cy"})
        stored = self._route("GET CAMERA/rules")
        drawn = {"rules": [*stored["rules"], IN_VIEW], "exclude": [], "version": stored["version"]}
        self._route("POST CAMERA/rules/preview", drawn)
        self._route("POST CAMERA/rules", drawn | {"earlier_names": ["by the wall", None]})
        self._finish_job()
        for row in queue(self._client):
            if row["reason"] == IN_VIEW["name"] and row["source"] != PRUNED:
                label = "safe" if row["source_time"] < 4 else "unsafe"
                self._client.post(f"/api/cameras/gate/subjects/{row['key']}/verdict", json={"label": label})
        for decision in ("reject", "accept"):
            self._route("POST CAMERA/classifier/train")
            self._finish_job()
            candidate = self._route("GET CAMERA/classifier")["candidate"]
            self._route(f"POST CAMERA/classifier/{decision}", {"classifier": candidate["classifier"]})
            self._finish_job()


def age(path, seconds):
    os.utime(path, (time.time() - seconds,) * 2)
