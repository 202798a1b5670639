"""However a table is saved as text, it gives the clean file's numbers or an error that names the cause."""

import gzip
import io
import re

import numpy as np
import pandas as pd
import pytest

from wedmd_torch.files import encoding, formats, read_recording, text

TIMES = np.round(0.05 * np.arange(30), 2)
VALUES = np.round(np.c_[np.cos(3 * TIMES), 1500 + 900 * np.sin(2 * TIMES)], 4)
BODY = "".join(f"{t:.2f},{a:.4f},{b:.4f}\n" for t, (a, b) in zip(TIMES, VALUES, strict=True))
HEADER = "t,angle,höhe\n"
CLEAN = HEADER + BODY
LINES = CLEAN.splitlines(keepends=True)
GERMAN = CLEAN.replace(",", ";").replace(".", ",")

SAVED = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-le"),
    "big-endian utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "code page": CLEAN.encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode()),
    **{f"line end {end!r}": CLEAN.replace("\n", end) for end in ("\r", "\r\n", "\r\r\n", "\n\n")},
    "no last line end": CLEAN.rstrip(),
    "semicolons and decimal commas": GERMAN,
    "spaces and decimal commas": GERMAN.replace(";", " "),
    "quoted decimal commas": re.sub(r"[^;\n]+", r'"\g<0>"', GERMAN).replace(";", ","),
    "grouped thousands": re.sub(r";(\d)(\d{3}),", r";\1.\2,", GERMAN),
    "thousands grouped by spaces": re.sub(r";(\d)(\d{3}),", ";\\1\u202f\\2,", GERMAN),
    "quoted thousands": re.sub(r",(\d)(\d{3}\.\d+)", r',"\1,\2"', CLEAN),
    "aligned": CLEAN.replace(",", "    "),
    "padded": CLEAN.replace(",", " , "),
    "markdown": re.sub(r"(?m)^(.+)$", r"| \1 |", CLEAN.replace(",", " | ")).replace("|\n", "|\n|---|---|---|\n", 1),
    "delimiter hint": "sep=;\n" + GERMAN,
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "titles": "Pendulum, run 3, lab B\n2024-03-01\nRate,20\n\n30\n" + CLEAN,
    "padded titles": "Run 3,,\n,,\n" + CLEAN,
    "comments": "# made by hand\n" + "".join(LINES[:9]) + "# a pause\n" + "".join(LINES[9:]),
    "commented header": "# rig 2\n# " + CLEAN.replace(",", " "),
    "unit row": HEADER + "s,rad,m\n" + BODY,
    "unit row of unknown units": HEADER + "[s],[turns],[furlong]\n" + BODY,
    "unit row of dashes": HEADER + "-,-,-\n" + BODY,
    "logger rows": "TOA5,station,CR1000\n" + HEADER + "TS,deg,m\n,Avg,Smp\n" + BODY,
    "blank rows": "".join(LINES[:9]) + ",,\n  \n" + "".join(LINES[9:]) + ",,\n",
    "repeated header": "".join(LINES[:9]) + HEADER + "".join(LINES[9:]),
    "footer": CLEAN + "Total,1,2\nEnd of data\n",
    "row written twice": "".join(LINES[:9] + LINES[8:]),
    "newest first": HEADER + "".join(LINES[:0:-1]),
    "broken off": CLEAN + "1.50,0.1",
    "typographic minus": CLEAN.replace("-", "−"),
    "units in cells": HEADER + BODY.replace("\n", " m\n"),
    "fortran exponents": HEADER + BODY.replace("\n", "D+00\n"),
    "pandas index": pd.read_csv(io.StringIO(CLEAN)).to_csv(),
    "R row names": '"t" "angle" "höhe"\n'
    + "".join(f'"{i}" ' + line.replace(",", " ") for i, line in enumerate(LINES[1:], 1)),
    "a column of remarks": CLEAN.replace("höhe", "höhe,remark").replace("\n0.20", ',"door, open"\n0.20'),
}


@pytest.mark.parametrize("way", SAVED)
def test_every_ordinary_way_of_saving_gives_the_clean_result(read, way):
    recording = read(SAVED[way])
    assert recording.names == ["angle", "höhe"]
    np.testing.assert_array_equal(recording.times[0], TIMES)
    np.testing.assert_array_equal(recording.values[0], VALUES)


@pytest.mark.parametrize("content", [BODY, BODY.replace(",", " "), "My run\n" + BODY, "0,1,2\n" + BODY])
def test_without_a_header_an_even_first_column_is_the_time(read, content):
    recording = read(content)
    assert recording.names == ["column 2", "column 3"]
    np.testing.assert_array_equal(recording.times[0], TIMES)
    np.testing.assert_array_equal(recording.values[0], VALUES)


def test_a_first_sample_of_whole_numbers_is_not_taken_for_a_header(read):
    assert read("0,1\n0.1,0.99\n0.2,0.95\n0.3,0.9\n").values[0][0] == [1]


def test_a_single_row_is_one_channel(read):
    assert read("0.5,0.1,0.7,0.2,0.9\n").values[0].tolist() == [[0.5], [0.1], [0.7], [0.2], [0.9]]


def test_a_switch_can_be_an_input(read):
    assert read("t,x,pump\n0,1.5,ON\n1,2.5,off\n", inputs="pump").inputs[0].tolist() == [[1], [0]]


def test_names_between_spaces_may_carry_units(read):
    recording = read("time (ms) angle (rad) height (m)\n" + BODY.replace(",", " "))
    assert (recording.names, recording.clock.unit) == (["angle (rad)", "height (m)"], "ms")


def test_a_lab_export_is_read_with_its_names_and_unit(read):
    titles = 'MIN=0\t-1\t-5\nDEC=1\t3\t4\nDEF="Zeit" t / s\t"Weg" s / m\t"Winkel" w / rad\n'
    content = (titles + BODY.replace(",", "\t").replace(".", ",")).replace("\n", "\r\r\n")
    recording = read(content.encode("utf-8-sig"), columns="WINKEL")
    assert recording.clock.unit == "s"
    np.testing.assert_array_equal(recording.values[0], VALUES[:, 1:])


@pytest.mark.parametrize("empty", ["", " ", "-", "NA", "n/a", "NaN", "null", "#N/A", "?", "-999", "-9999.0"])
def test_the_usual_spellings_of_empty_become_nan(read, empty):
    expected = VALUES.copy()
    expected[3, 0] = np.nan
    np.testing.assert_array_equal(read(CLEAN.replace(f"{VALUES[3, 0]:.4f}", empty)).values[0], expected)


def test_a_sentinel_among_like_values_is_a_measurement(read):
    assert read("t,x\n0,-500\n1,-999\n2,400\n3,-700\n").values[0][1] == [-999]


def test_a_spoilt_cell_is_named_and_can_be_declared_empty(read):
    content = CLEAN.replace(f"{VALUES[3, 0]:.4f}", "ERR")
    with pytest.raises(ValueError, match=r"line 5, column 'angle': 'ERR' is not a number.*--missing"):
        read(content)
    assert np.isnan(read(content, missing=["err"]).values[0][3, 0])
    assert read(content, columns="höhe").names == ["höhe"]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty"),
        (HEADER, "no rows of numbers"),
        (CLEAN.replace(".", ","), "6 cells where 3 are expected.*decimal"),
        (CLEAN.replace("0.00,", "about 0,"), "line 2, column 't'"),
        (CLEAN.replace("0.9888", "inf"), "line 3.*infinite"),
        (CLEAN.replace("0.9888", '"0.9888'), "line 3 opens a quote"),
        (CLEAN.replace(",", " ").replace("0.9888", ""), "line 3 has 2 cells"),
        (GERMAN.replace("0,9888", "0.9888"), "one decimal mark"),
        (CLEAN.replace("0.9888", "988 mV"), "same unit"),
        (bytes(range(256)) * 4, "neither text nor"),
        ('{"t": [1, 2]}', "JSON"),
        (b"\xd0\xcf\x11\xe0" + bytes(50), "Save it as plain xlsx"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(read, content, cause):
    with pytest.raises(ValueError, match="data.csv: .*" + cause):
        read(content)


@pytest.mark.parametrize(
    ("content", "with_point", "with_comma"),
    [
        ('t,x\n0,"1,234"\n1,"2,500"\n2,"1,100"\n', 1234, 1.234),
        ("t;x\n0;1.234\n1;987\n2;2.500\n", 1.234, 1234),
    ],
)
def test_a_mark_that_could_group_thousands_needs_the_flag(read, content, with_point, with_comma):
    with pytest.raises(ValueError, match="--decimal"):
        read(content)
    assert read(content, decimal=".").values[0][0] == [with_point]
    assert read(content, decimal=",").values[0][0] == [with_comma]


def test_one_column_with_decimal_commas_is_not_two_columns(read):
    assert read("x\n3,5\n1,25\n2,75\n1,5\n").values[0].ravel().tolist() == [3.5, 1.25, 2.75, 1.5]
    assert read("t,x\n3,5\n4,25\n5,75\n").values[0].ravel().tolist() == [5, 25, 75]
    with pytest.raises(ValueError, match="--decimal"):
        read("3,5\n1,25\n2,75\n1,5\n")


def test_a_legacy_code_page_is_announced_and_can_be_named(read):
    content = ("t,угол,высота\n" + BODY).encode("cp1251")
    assert "--encoding" in read(content).describe()
    assert read(content, encoding="cp1251").names == ["угол", "высота"]


def test_names_lose_their_control_characters(read):
    assert read("t,\x1b[31mred\x1b[0m,be\x07ll\n" + BODY).names == ["red", "bell"]


def test_input_past_the_size_limits_is_refused(read, monkeypatch):
    monkeypatch.setattr(text, "MAX_TEXT_CELLS", 40)
    with pytest.raises(ValueError, match="cells, and the limit is 40"):
        read(CLEAN)
    for module in (formats, encoding):
        monkeypatch.setattr(module, "MAX_TEXT_BYTES", 600)
    for content in (CLEAN, gzip.compress(CLEAN.encode())):
        with pytest.raises(ValueError, match="limit is 600"):
            read(content)


@pytest.mark.parametrize(
    ("name", "rows", "channels", "empty", "step"),
    [
        ("pendulum_single.csv", 5501, 2, 0, 0.01),
        ("double_beam.csv", 15719, 1, 0, 1 / 5120),
        ("tide_mayport.csv", 7680, 2, 0, 0.1),
        ("co2_weekly.csv", 2284, 1, 59, 7),
        ("driven_oscillator.txt", 6609, 4, 0, 0.1),
    ],
)
def test_the_measured_recordings_are_read_untouched(recordings, name, rows, channels, empty, step):
    recording = read_recording(recordings / name)
    assert recording.values[0].shape == (rows, channels)
    assert np.isnan(recording.values[0]).sum() == empty
    assert np.diff(recording.times[0]).mean() == pytest.approx(step, rel=1e-3)
