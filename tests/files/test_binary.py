"""Workbooks and array files."""

import io
from datetime import datetime, timedelta

import numpy as np
import openpyxl
import pytest
import scipy.io

TIMES = 0.1 * np.arange(50)
VALUES = np.c_[np.cos(3 * TIMES), np.sin(3 * TIMES)]


def saved(save, *arguments, **keywords):
    file = io.BytesIO()
    save(file, *arguments, **keywords)
    return file.getvalue()


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.active.append(["Notes on run", 3])
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    return saved(book.save)


@pytest.mark.parametrize(
    "content",
    [
        saved(np.save, np.c_[TIMES, VALUES]),
        saved(np.save, np.rec.fromarrays([TIMES, *VALUES.T], names="t,a,b")),
        saved(np.savez, t=TIMES, y=VALUES),
        saved(np.savez_compressed, y=VALUES, dt=0.1, seed=3),
        saved(np.savez, time=TIMES, x=VALUES[:, 0], v=VALUES[:, 1], matrix=np.eye(2)),
        saved(scipy.io.savemat, {"t": TIMES, "X": VALUES.T}),
        saved(scipy.io.savemat, {"run": {"fs": 10, "signal": VALUES, "who": "lab"}}),
        workbook(
            data=[
                ["Title"],
                [],
                [None, "t", "a", "b"],
                *[[None, *row] for row in np.c_[TIMES, VALUES].tolist()],
            ]
        ),
    ],
    ids=["npy", "structured npy", "npz", "npz with dt", "npz of vectors", "mat", "mat struct", "xlsx"],
)
def test_every_format_gives_the_same_recording_whatever_the_file_is_called(read, content):
    recording = read(content, name="data.bin")
    np.testing.assert_allclose(recording.times[0], TIMES, atol=1e-15)
    np.testing.assert_allclose(recording.values[0], VALUES, atol=1e-15)


def test_a_batch_gives_trajectories_with_names_and_inputs_and_without_the_truth(read):
    y, u = np.stack([VALUES, 2 * VALUES, 3 * VALUES]), np.arange(150.0).reshape(3, 50, 1)
    recording = read(saved(np.savez, t=TIMES, y=y, u=u, clean=0 * y, names=["a", "b"]))
    assert (recording.names, recording.input_names) == (["a", "b"], ["u"])
    np.testing.assert_array_equal(recording.values, y)
    np.testing.assert_array_equal(recording.inputs, u)
    np.testing.assert_array_equal(recording.times[2], TIMES)


def test_a_variable_is_chosen_with_all_its_columns(read):
    recording = read(saved(np.savez, t=TIMES, y=VALUES, z=2 * VALUES), columns="z")
    np.testing.assert_array_equal(recording.values[0], 2 * VALUES)


def test_dates_in_a_workbook_and_in_an_array_are_dates(read):
    dates = [datetime(2024, 3, 1) + timedelta(hours=n) for n in range(50)]
    sheet = workbook(data=[["when", "x"], *zip(dates, VALUES[:, 0], strict=True)])
    for content in (sheet, saved(np.savez, t=np.array(dates, "M8[s]"), x=VALUES[:, 0])):
        recording = read(content)
        assert recording.clock.stamps(recording.times[0]).tolist() == dates


def test_two_sheets_of_numbers_need_the_flag(read):
    content = workbook(first=VALUES.tolist(), second=(2 * VALUES).tolist())
    with pytest.raises(ValueError, match=r"'first', 'second'.*--sheet"):
        read(content)
    np.testing.assert_allclose(read(content, sheet="SECOND").values[0], 2 * VALUES)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (saved(np.save, np.array([{}, {}])), "pickle"),
        (saved(np.savez, y=np.array([{}, {}])), "pickle"),
        (saved(np.save, VALUES * 1j), "complex"),
        (saved(np.save, np.zeros((2, 3, 4, 5))), "is shaped"),
        (saved(np.savez, t=TIMES[:-1], y=VALUES), "49 times"),
        (saved(np.savez, y=VALUES)[:300], "damaged"),
        (saved(np.save, VALUES)[:300], "read"),
        (saved(scipy.io.savemat, {"y": VALUES})[:300], "damaged"),
        (workbook(data=VALUES.tolist())[:2000], "damaged"),
        (b"MATLAB 7.3 MAT-file" + bytes(200), "-v7"),
        (
            saved(
                np.lib.format.write_array_header_1_0,
                {"descr": "<f8", "fortran_order": False, "shape": (10**12,)},
            ),
            "limit",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_binary_file_is_refused_with_its_cause(read, content, cause):
    with pytest.raises(ValueError, match=cause):
        read(content)
