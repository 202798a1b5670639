"""Small synthetic files in the manner of real exports, each with its right reading."""

import csv
from pathlib import Path

import numpy as np
import pytest

from wedmd_torch.cli import main
from wedmd_torch.files import read_recording

CASES = Path(__file__).parent / "cases"
COSINE = np.cos(0.5 * np.arange(30))

# The channels with their units, the rows of each trajectory, the first time, the step and its unit, and a note.
READINGS = {
    "code99.txt": ({"WVHT": "m", "PRES": "hPa"}, [20], 0, 1, "h", "99 stands apart"),
    "code_all_missing.csv": ({"x": ""}, [16], 0, 0.1, None, "Left out 'dew': empty"),
    "true_999.csv": ({"pressure_hPa": ""}, [12], 0, 1, None, ""),
    "vectors_in_parentheses.txt": (dict.fromkeys(["0_1", "0_2", "0_3"], ""), [16], 0, 0.1, None, ""),
    "toa5_deg_c.dat": ({"AirT": "Deg C", "RH": "%"}, [16], 0, 1, "h", "Left out 'RECORD'"),
    "unit_row_unknown.csv": ({"temperature": "Deg C", "radiation": "W/m^2"}, [16], 0, 1, "h", ""),
    "structs_with_time.mat": ({"Angle.signals.values": "", "Speed.signals.values": ""}, [30], 0, 0.1, None, ""),
    "two_x_values.lvm": ({"Voltage": "", "Current": ""}, [16], 0, 0.01, None, "Left out 'X_Value #3'"),
    "delta_x.lvm": ({"Voltage": ""}, [16], 0, 0.001, "s", "from 'Delta_X'"),
    "legends.xvg": (dict.fromkeys(["Rg", "Rx", "Ry", "Rz"], ""), [16], 0, 2, "ps", ""),
    "fields.colvar": ({"phi": "", "psi": ""}, [16], 0, 0.2, None, "Time is taken from 'time'"),
    "trials_total_row.csv": ({"x": ""}, [10, 10], 0, 0.1, None, "from 'Total' on"),
    "trials_label_case.csv": ({"x": ""}, [10, 10], 0, 0.1, None, "'a' and 'A' differ only in case"),
    "scope_side_header.csv": ({"column 5": ""}, [24], -0.012, 0.001, "s", "Time is taken from 'column 4'"),
    "scope_start_increment.csv": ({"CH1": "Volt"}, [16], -0.001, 2e-6, "s", "from 'Increment'"),
    "arrays_beside_object.mat": ({"y": ""}, [30], 0, 0.1, None, "Left out 'note': objects"),
    "cells.mat": ({"xData": ""}, [30, 30], 0, 0.1, None, "is a trajectory"),
}


@pytest.mark.parametrize("name", READINGS)
def test_each_case_has_its_channels_its_clock_and_its_note(name):
    units, lengths, start, step, unit, note = READINGS[name]
    recording = read_recording(CASES / name)
    assert [(name, recording.units.get(name, "")) for name in recording.names] == list(units.items())
    assert (recording.clock.unit, recording.timed) == (unit, True)
    for times, length in zip(recording.times, lengths, strict=True):
        np.testing.assert_allclose(times, start + step * np.arange(length), atol=1e-9 * step)
    assert note in recording.describe()
    assert sum(np.isnan(values).sum() for values in recording.values) == 3 * (name == "code99.txt")


@pytest.mark.parametrize("name", [name for name in READINGS if name.startswith(("scope", "trials", "delta", "two"))])
def test_the_values_are_those_that_were_written(name):
    for values in read_recording(CASES / name).values:
        np.testing.assert_allclose(values[:, 0], COSINE[: len(values)], atol=5e-3)


def test_a_vector_keeps_all_of_its_components():
    assert read_recording(CASES / "vectors_in_parentheses.txt").values[0][1].tolist() == [1.878, 0.479, 0.0878]


def test_a_time_that_restarts_names_the_column_of_trials(follow):
    recording = follow((CASES / "t_second_column.csv").read_bytes(), "--trajectory 'id'")
    assert (recording.names, recording.labels) == (["x"], ["1", "2", "3"])
    np.testing.assert_allclose(recording.times, np.tile(0.1 * np.arange(10), (3, 1)))


def test_hour_99_is_refused():
    with pytest.raises(ValueError, match="line 13, column 'hour': '99' is no hour"):
        read_recording(CASES / "hour_99.csv")


def forecast_rows(path, folder):
    assert not main(["fit", str(path), "--order", "1", "--horizon", "4", "--out", str(folder)])
    return list(csv.reader((folder / "forecast.csv").read_text().splitlines()))


def test_the_headings_of_a_forecast_are_distinct(tmp_path):
    header = forecast_rows(CASES / "names_lower.csv", tmp_path)[0]
    assert header == ["time", "x", "x_lower", "x_lower_2", "x_upper", "x_lower_lower", "x_lower_upper"]


@pytest.mark.parametrize("first", [1, 1500, 9690])
def test_the_command_continues_three_centuries_of_dates(first, tmp_path):
    rows = [f"{first + n:04}-01-01,{np.sin(0.6 * n):.5f},{np.cos(0.6 * n):.5f}\n" for n in range(300)]
    (tmp_path / "old.csv").write_text("date,x,y\n" + "".join(rows))
    date, x, *_ = forecast_rows(tmp_path / "old.csv", tmp_path / "run")[-1]
    assert (date, float(x)) == (f"{first + 303:04}-01-01", pytest.approx(np.sin(0.6 * 303), abs=0.01))
