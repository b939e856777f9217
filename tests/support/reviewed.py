"""Small real workspaces for the tests of the report and the exports."""

import dsde
from dsde.stages.incidents.table import as_table
from dsde.store.runs import Run
from dsde.store.workspace import Workspace
from tests.support.clips import PAPER, write_clip

HOSTILE_FILE = '=1+1, "x" <img src=x onerror=alert(1)> 入口.mp4'
HOSTILE_LABEL = "@</script><script>alert(2)</script>/../{{7*7}}"
VISITS = {HOSTILE_FILE: [range(10, 20), range(45, 55), range(74, 80)], "b.mp4": [range(6), range(40, 50)]}
SETTINGS = {**PAPER, "masks": True, "padding": 0.5, "merge_gap": 1}


def four_events(folder, work=None, **options):
    """Two clips of 80 frames. The third event runs from one into the other."""
    for seed, (name, visits) in enumerate(VISITS.items()):
        write_clip(folder / "footage" / name, 80, visits, seed=seed, **options)
    work = work or folder / "work"
    dsde.ingest(folder / "footage", work, size="60x96")
    dsde.fit(work, method="paper")
    dsde.detect(work, **SETTINGS)
    return work


def give_classes(work, labels):
    """Store these classes, one for each event, as a classifier would."""
    run = Run.open(Workspace(work), "default")
    events = run.events().assign(label=labels, confidence=[0.9 - 0.1 * n for n in range(len(labels))])
    detections = run.detections()
    detections = detections.assign(label=detections.event.map(events.label), confidence=0.9)
    classifier = {"encoder": {"name": "shape"}, "classes": sorted(set(labels)), "alert": ["unsafe"]}
    with run.stage("classify", repr(labels)) as periods:
        for period in periods:
            run.write("detections", period, detections[detections.frame.between(period[0], period[-1])])
            run.write("events", period, events[events.end_frame.between(period[0], period[-1])])
        tested = {"balanced_accuracy": 0.75, "unit": "event", "groups": 4, "examples": 42}
        run.record.classifier = {**classifier, "held_out": tested}


def give_incidents(work, *incidents):
    """Store an incident for each (event, reason, priority), as the incidents stage would."""
    run, rows = Run.open(Workspace(work), "default"), []
    for event, reason, priority, *verdict in incidents:
        own = run.detections().query("event == @event")
        first, peak, last = (own.iloc[at] for at in (0, len(own) // 2, -1))
        rows.append(
            {**peak, **first[["source", "source_frame", "source_time", "clock"]]}
            | {"incident": f"id{event}", "reason": reason, "kind": "zone", "description": f"seen {reason}"}
            | {"priority": priority, "verdict": next(iter(verdict), None), "duration": last.time - first.time}
            | {
                "tracks": " ".join(map(str, own.track.unique())),
                "start_time": first.time,
                "end_time": last.time,
            }
            | {"start_frame": first.frame, "end_frame": last.frame}
            | {"peak_frame": peak.frame, "peak_detection": peak.detection}
        )
    table = as_table(rows)
    with run.stage("incidents", repr(incidents)) as periods:
        for period in periods:
            run.write("incidents", period, table[table.end_frame.between(period[0], period[-1])])
