import numpy as np
import pandas as pd
import pytest

from dsde.errors import InputError
from dsde.labels.acts import class_names, read_claims
from dsde.stages.classify.assignment import assign_labels, thin

FRAMES = np.arange(40)
INDEX = pd.DataFrame(
    {
        "frame": FRAMES,
        "source": np.where(FRAMES < 20, "a.mp4", "=b.mp4"),
        "source_frame": FRAMES % 20,
        "time": FRAMES / 10,
        "source_time": FRAMES % 20 / 10,
        "clock": pd.Timestamp("2024-05-15 08:00") + pd.to_timedelta(FRAMES * 100, "ms"),
    }
)
# Frame 22 has a large and a small detection; 2 and 23 have one each.
DETECTIONS = pd.DataFrame(
    [
        (0, 2, 0, 0, 10, 20, True, 0, 0),
        (1, 22, 0, 0, 10, 20, True, 1, 1),
        (2, 22, 50, 10, 56, 20, False, 2, 1),
        (3, 23, 0, 0, 10, 20, True, 1, 1),
    ],
    columns=["detection", "frame", "x0", "y0", "x1", "y1", "largest", "track", "event"],
)


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "labels.csv").write_text(text.replace("|", "\n"))
        return read_claims(tmp_path / "labels.csv", INDEX, DETECTIONS, **options)

    return read


def labels_of(assignment):
    return dict(zip(assignment.examples.detection, assignment.examples.label, strict=True))


@pytest.mark.parametrize(
    ("text", "frames"),
    [
        ("source,source_frame,label|'=b.mp4,2,x|a.mp4,3,x|a.mp4,4,", [22, 3]),
        ("Frame;Class|22;x", [22]),
        ("source,start_frame,end_frame,label|a.mp4,18,25,x", [18, 19]),
        ("start_frame,end_frame,label|19,21,x", [19, 20, 21]),
        ("file,start (s),end (s),label|=b.mp4,0.2,0.5,x", [22, 23, 24]),
        ("start;end;label|0:01,9;00:00:02.1;x", [19, 20]),
        ("start,end,label|2024-05-15 08:00:02,2024-05-15T08:00:02.2,x", [20, 21]),
        ("source,time,label|a.mp4,0.3,x|a.mp4,0.57,x|a.mp4,9,x", [3, 5]),
        ("clip,label|=b,x", list(range(20, 40))),
        ("event,start,end,label|77,0,0.2,x", [0, 1]),
    ],
)
def test_forms_that_name_frames(read, text, frames):
    assert read(text).table.frame.tolist() == frames


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("frame,label|22,unsafe", {1: "unsafe"}),
        ("frame,label|22,vacant", {1: "vacant", 2: "vacant"}),
        ("detection,label|2,unsafe", {2: "unsafe"}),
        ("track,label|1,safe|2,unsafe", {1: "safe", 2: "unsafe", 3: "safe"}),
        ("event,label|1,unsafe", {1: "unsafe", 3: "unsafe"}),
        ("frame,x0,y0,x1,y1,label|22,51,9,57,20,unsafe|22,,,,,safe", {1: "safe", 2: "unsafe"}),
        ("frame,x,y,w,h,label|22,51,9,6,11,unsafe", {2: "unsafe"}),
        ("start_frame,end_frame,label|0,39,safe|23,25,unsafe", {0: "safe", 1: "safe", 3: "unsafe"}),
        (
            "FileName,Label,Left_Y,Left_X,Right_Y,Right_X|v_0.jpg,-1,,,,|v_2.jpg,-1,,,,|v_22.jpg,1,50,10,56,20",
            {0: "vacant", 2: "unsafe"},
        ),
    ],
)
def test_which_detections_get_the_label(read, text, expected):
    assert labels_of(assign_labels(read(text).table, DETECTIONS, FRAMES)) == expected


def test_every_label_is_accounted_for(read):
    claims = read(
        "frame,x0,y0,x1,y1,label|2,,,,,safe|2,,,,,safe|3,,,,,unsafe|4,,,,,vacant|22,80,0,90,9,safe"
        "|23,,,,,safe|23,,,,,unsafe|39,,,,,safe|400,,,,,safe"
    )
    result = assign_labels(claims.table, DETECTIONS, FRAMES[:30])
    assert labels_of(result) == {0: "safe"}
    assert result.missed == {"safe": 1, "unsafe": 1}
    assert (result.vacant_and_empty, result.conflicting, result.not_scored, claims.unmatched) == (1, 1, 1, 1)


def test_frames_counted_from_one(read):
    assert read("start_frame,end_frame,label|1,2,x", first_frame=1).table.frame.tolist() == [0, 1]
    assert read("frame,label|1,x", first_frame=1).table.frame.tolist() == [0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("frame,note|1,x", "no column 'label'"),
        ("frame,label|1,", "holds no labels"),
        ("label,who|safe,me", "no column says what is labelled"),
        ("start_frame,label|1,x", "no column 'end_frame'"),
        ("start_frame,end_frame,label|1,2,x|5,3,x", "line 3: end_frame comes before"),
        ("start,end,label|soon,3,x", "line 2: start_time 'soon' is not a number"),
        ("start,end,label|01/02/2024 08:00,01/02/2024 09:00,x", "line 2: .* is not a local time"),
        ("detection,label|9,x", "line 2: the run has no detection"),
        ("frame,x0,y0,x1,y1,label|2,5,5,,,x", "only part of a box"),
        ("source,start,end,label|other.mp4,0,1,x", "none of its 1 labels"),
        ("source,index,label|a.mp4,0,x|a.mp4,1,y", "need a frame column"),
    ],
)
def test_bad_tables_are_refused(read, text, message):
    with pytest.raises(InputError, match=rf"labels\.csv: .*{message}"):
        read(text)


def test_case_and_spacing_do_not_make_new_classes():
    names = class_names(["Unsafe", "UNSAFE", "No  helmet", "No  helmet", "no helmet"])
    assert names.tolist() == ["unsafe"] * 2 + ["No helmet"] * 3


def test_thinning_keeps_rare_classes_whole_and_spans_the_rest():
    examples = pd.DataFrame({"label": ["safe"] * 1000 + ["unsafe"] * 7, "frame": range(1007)})
    kept = thin(examples, 50, "label")
    assert kept.label.value_counts().to_dict() == {"safe": 43, "unsafe": 7}
    assert kept.frame.diff().max() < 26
