"""A long file, whose middle pandas parses, reads exactly as it does cell by cell."""

import numpy as np
import pandas as pd
import pytest

from wedmd_torch.files import bulk, encoding
from wedmd_torch.files.dates import parse_dates

COUNT = 900
VALUES = np.round(np.random.default_rng(0).normal(size=(COUNT, 2)), 5)
DATES = pd.date_range("2024-01-31 23:50", periods=COUNT, freq="1500ms")


def table(heading, form):
    cells = (
        {"n": n, "t": n / 8, "x": x, "y": y, "date": DATES[n], "trial": n // 300} for n, (x, y) in enumerate(VALUES)
    )
    return heading + "\n" + "".join(form.format(**each) + "\n" for each in cells)


CLEAN = table("t,x,y", "{t},{x},{y}")
SPACED = CLEAN.replace(",", "  ")
MIDDLE = f"\n{450 / 8},{VALUES[450, 0]},{VALUES[450, 1]}\n"


def changed(line):
    return CLEAN.replace(MIDDLE, f"\n{line}\n")


PLAIN = {
    "clean": CLEAN,
    "spaces": SPACED,
    "windows": ("Title\n" + CLEAN + "Total,1,2\n").replace("\n", "\r\n").encode("utf-16"),
    "doubled line ends": CLEAN.replace("\n", "\r\r\n"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "one column": table("x", "{x}"),
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "a heading over nothing": table("t\tx\tComment", "{t}\t{x}"),
    "quoted dates": table("date,x", '"{date:%d.%m.%Y %H:%M:%S.%f}","{x}"'),
    "dates between spaces": table("date time x", "{date:%Y-%m-%d %H:%M:%S.%f} {x}"),
    "whole numbers at first": table("n,x", "{n},{trial}").replace("\n450,1", "\n450,1.234"),
    "a stated number of points": "Number of points: 900\n" + CLEAN,
    "trials": table("trial,t,x", "{trial},{t},{x}"),
    "named trials": table("t,x,run", "{t},{x},r{trial}"),
    "tiny numbers": table("t,x", "{t},0.00000000000000{n:03}7"),
    "empty cells": changed("56.25,,N/A"),
    "a code": changed("56.25,-9999,1"),
    "a comment and a blank line": changed("#56.25,1,2\n"),
    "a repeated time": changed("56.125,1,2"),
    "infinite": changed("56.25,inf,2"),
    "a code page": changed("# 20 °C").encode("cp1252"),
    "broken off": CLEAN + "112.5,0.",
}
ODD = {
    "a wrapped series": "NPTS= 1800, DT= 0.5\n" + table("", "{x} {y}"),
    "a word": changed("56.25,ERR,2"),
    "a short row": changed("56.25,1"),
    "a long row": changed("56.25,1,2,3"),
    "a short row between spaces": changed("56.25,1").replace(",", " "),
    "a repeated header": changed("t,x,y"),
    "a stray quote": changed('56.25,"1,2'),
    "another decimal mark": CLEAN.replace(",", ";").replace(".", ",").replace("\n56,25;", "\n56.250;"),
    "a fraction among whole numbers": table("t;x", "{n};{trial}").replace("\n450;1", "\n450;1.234"),
    "a blank line in one column": table("x", "{x}").replace(f"\n{VALUES[450, 0]}\n", "\n\n"),
}


def outcome(read, content):
    try:
        recording = read(content)
    except ValueError as error:
        return str(error)
    return recording.describe(), recording.labels, [a.tobytes() for a in (*recording.times, *recording.values)]


@pytest.mark.parametrize("name", [*PLAIN, *ODD])
def test_pandas_changes_neither_a_number_nor_a_note_nor_an_error(read, monkeypatch, name):
    content = (PLAIN | ODD)[name]
    careful = outcome(read, content)
    monkeypatch.setattr(bulk, "_SHORT", 0)
    monkeypatch.setattr(bulk, "_TAIL_LINES", 20)
    monkeypatch.setattr(encoding, "BLOCK_BYTES", 3001)
    lengths, read_grid = [], bulk.read_grid
    monkeypatch.setattr(bulk, "read_grid", lambda lines, *rest: lengths.append(len(lines)) or read_grid(lines, *rest))
    assert outcome(read, content) == careful
    assert (max(lengths) < COUNT / 2) == (name in PLAIN)


@pytest.mark.parametrize(
    "form", ["%Y-%m-%dT%H:%M:%S.%f+05:30", "%m/%d/%Y %I:%M:%S.%f %p", "%d %b %Y %H:%M:%S,%f", "%Y-%m-%d %H:%M"]
)
def test_dates_read_by_the_hour_are_those_that_were_written(form):
    steps = np.random.default_rng(1).integers(1, 10**8, 3000).cumsum()
    dates = pd.DatetimeIndex(np.datetime64("2023-12-30T22", "us") + steps)
    expected = dates if "%S" in form else dates.floor("min")
    np.testing.assert_array_equal(parse_dates(list(dates.strftime(form)), None, [])[0], expected.to_numpy())
