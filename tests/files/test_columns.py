"""Choosing columns, and joining trajectories from a column or from several files."""

import numpy as np
import pytest

from wedmd_torch.files import read_recording

CONTENT = 'Time,Level (m),"Flow, raw",Spare,Site,Pump\n' + "".join(
    f"{n},{n % 3},{n % 5},,A,{n % 2}\n" for n in range(20)
)


@pytest.mark.parametrize("choice", ["Level (m),Flow, raw", "LEVEL,3", "2-3", [2, "flow, raw"]])
def test_columns_are_chosen_by_name_in_any_case_or_by_number(read, choice):
    assert read(CONTENT, columns=choice).names == ["Level (m)", "Flow, raw"]


def test_empty_and_text_columns_are_left_out_and_named(read):
    recording = read(CONTENT, inputs="pump")
    assert (recording.names, recording.input_names) == (["Level (m)", "Flow, raw"], ["Pump"])
    np.testing.assert_array_equal(recording.inputs[0][:, 0], np.arange(20) % 2)
    assert {"Left out 'Spare': empty.", "Left out 'Site': text."} <= set(recording.notes)


def test_a_mostly_empty_column_is_left_out_unless_chosen(read):
    content = CONTENT.replace(",,A", ",7,A", 2)
    assert "Left out 'Spare': mostly empty." in read(content).notes
    assert read(content, columns="spare").names == ["Spare"]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"columns": "depth"}, "no column 'depth'.*2 'Level \\(m\\)'"),
        ({"columns": "0"}, "no column '0'"),
        ({"columns": "spare"}, "'Spare' is empty"),
        ({"columns": "site"}, "'A' is not a number"),
        ({"columns": "2,level"}, "twice"),
        ({"columns": "pump", "inputs": "6"}, "both --columns and --inputs"),
        ({"time": "1", "dt": 0.1}, "Give one of them"),
        ({"dt": -1.0}, "positive"),
        ({"encoding": "klingon"}, "unknown"),
    ],
)
def test_a_bad_choice_is_refused_with_its_cause(read, options, cause):
    with pytest.raises(ValueError, match=cause):
        read(CONTENT, **options)


@pytest.mark.parametrize(("heading", "options"), [("Trial", {}), ("mouse", {"trajectory": "MOUSE"})])
def test_a_trajectory_column_splits_the_rows(read, heading, options):
    rows = [f"{label},{t},{10 * number + t % 2}\n" for t in range(4) for number, label in enumerate("ab")]
    recording = read(f"{heading},t,x\n" + "".join(rows[:-1]), **options)
    assert recording.labels == ["a", "b"]
    assert [values.ravel().tolist() for values in recording.values] == [[0, 1, 0, 1], [10, 11, 10]]


def test_several_files_are_matched_by_name_and_share_one_clock(tmp_path):
    paths = [tmp_path / name for name in ("a.csv", "b.csv", "c.csv")]
    paths[0].write_text("date,x,y\n2024-01-03,1,2\n2024-01-04,3,4\n")
    paths[1].write_text("Y;X;date\n6;5;2024-01-01\n8;7;2024-01-02\n")
    paths[2].write_text("date,x,z\n2024-01-03,1,2\n2024-01-04,3,4\n")
    recording = read_recording(paths[:2])
    assert [times.tolist() for times in recording.times] == [[2, 3], [0, 1]]
    assert recording.values[1].tolist() == [[5, 6], [7, 8]]
    with pytest.raises(ValueError, match=r"c\.csv: it has the columns 'x', 'z'"):
        read_recording(paths)


def test_a_missing_file_and_a_folder_are_named(tmp_path):
    with pytest.raises(ValueError, match=r"Cannot read .*gone\.csv: No such file"):
        read_recording(tmp_path / "gone.csv")
    with pytest.raises(ValueError, match="is a folder"):
        read_recording(tmp_path)
