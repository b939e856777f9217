"""Made 31bc520.json: `python -m tests.released.make_snapshot FILE`, with the dsde of that commit.

A released snapshot is never made again, and never edited to let a test pass.
"""

import json
import sys
import tempfile
from contextlib import chdir
from pathlib import Path
from pkgutil import resolve_name

import dsde.flows

import dsde
from tests.released import interface
from tests.released.interface import Tour, defaults, flow_settings, keys, parameters

# The functions that take settings, and can be called twice.
WITH_SETTINGS = (
    *("baseline", "classify", "detect", "estimate_density", "evaluate", "export", "fit"),
    *("import_detections", "incidents", "ingest", "rescore", "run", "simulate", "train"),
)
RUNS_IN_WORDS = ("baseline", "--run"), ("evaluate", "--run")


def settings(name):
    return defaults(resolve_name(f"dsde.settings.{name}"))


def snapshot():
    public = {name: getattr(dsde, name) for name in dsde.__all__}
    errors = {name: each for name, each in public.items() if isinstance(each, type)}
    functions = {name: parameters(each) for name, each in public.items() if name not in errors}
    for kind, accessor in interface.accessors().items():
        methods = [name for name in dir(accessor) if not name.startswith("_")]
        functions |= {f"{kind}.{name}": parameters(getattr(accessor, name)) for name in methods}
    keywords = {
        name: {
            keyword: default
            for keyword, (position, default) in functions[name].items()
            if position is None and default != interface.REQUIRED
        }
        for name in WITH_SETTINGS
    }
    extraction = {name: keywords["detect"][name] for name in ("alpha1", "alpha2", "window", "min_area")}
    keywords |= {"DataTree.stages": extraction, "DataTree.plot_stages": extraction}
    flows = {name: getattr(dsde.flows, name) for name in dsde.flows.__all__}
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        tour = Tour(keywords)
    commands = interface.commands()
    for command, options in commands.items():
        own = functions.get("import_detections" if command == "import" else command, {})
        given = {name: default for name, (_, default) in own.items()}
        for flag, facts in options.items():
            # A default that the help describes in words may be reworded.
            in_words = (
                given.get(flag[2:].replace("-", "_"), 0) in (None, [])
                and facts["default"] != interface.REQUIRED
            )
            if in_words or flag in ("--workers", "--server", "--state") or (command, flag) in RUNS_IN_WORDS:
                facts["default"] = None
    return {
        "commands": commands,
        "errors": {name: [base.__name__ for base in each.__mro__] for name, each in errors.items()},
        "functions": functions,
        "keywords": keywords,
        "flows": {
            name: {"name": each.name, "parameters": parameters(each.fn), "settings": flow_settings(each)}
            for name, each in flows.items()
        },
        "toml": {
            "site": settings("site:SiteSettings"),
            "camera": settings("site:CameraSettings"),
            "review": settings("review:ReviewSettings"),
            "rule": settings("incidents:Rule"),
        },
        "served": {name: sorted(keys(each)) for name, each in tour.served.items()},
        "metrics": {"names": tour.metrics},
        "printed": {name: sorted(keys(each)) for name, each in tour.printed.items()},
        "returned": {name: sorted(keys(each)) for name, each in tour.returned.items()},
        "webhook": {"fields": {name: type(value).__name__ for name, value in tour.posts[0][1].items()}},
    }


if __name__ == "__main__":
    sections = []
    for section, entries in snapshot().items():
        lines = (f'  "{name}": {json.dumps(each, separators=(",", ":"))}' for name, each in entries.items())
        sections.append(f'"{section}": {{\n' + ",\n".join(lines) + "\n}")
    Path(sys.argv[1]).write_text("{\n" + ",\n".join(sections) + "\n}\n")
