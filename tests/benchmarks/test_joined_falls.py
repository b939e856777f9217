"""The joined falls, on the real clips."""

import pandas as pd
import pytest

from benchmarks.scoreboard.joined_falls import JOINED, detect, joined_clips, unsafe_acts


@pytest.mark.slow
def test_four_joined_clips_give_an_incident_for_each_of_their_two_falls(shared, shared_cluster, tmp_path):
    falls, work, nine = shared / "data/falls", tmp_path / "joined", tmp_path / "nine"
    footage, own_labels = joined_clips(shared / "data", JOINED, tmp_path, "joined")
    detect(footage, work)
    detect(falls / "clips", nine)
    labelled = pd.read_csv(own_labels).query("label == 'unsafe'").groupby("source").source_frame.min()
    for trained, labels in ((nine, falls / "labels.csv"), (work, own_labels)):
        found = unsafe_acts(work, trained, labels)
        assert found.source.tolist() == labelled.index.tolist()
        assert (found.source_frame - labelled.to_numpy()).between(-20, 0).all()  # labels begin 1 s late
