"""A code for "no reading" is told from a reading by the other values of its column."""

import numpy as np
import pytest

from wedmd_torch.files.codes import find_codes

WAVE = np.round(np.sin(0.1 * np.arange(200)), 2)
SOME = np.arange(200) % 23 == 7


def column(values, title=""):
    return title + "t,x\n" + "".join(f"{n},{value:.10g}\n" for n, value in enumerate(values))


@pytest.mark.parametrize(
    ("readings", "code", "where"),
    [
        (2 + WAVE, 99, np.arange(200) % 6 > 0),
        (2 + WAVE, 99, np.arange(200) > 1),
        (20 + 40 * WAVE, 99.9, SOME),
        (1000 + 15 * WAVE, 999.9, SOME),
        (500 + 450 * WAVE, -200, SOME),
        (0 * WAVE, -9999, SOME),
        (WAVE, -6999, SOME),
        (WAVE, 9.91e37, SOME),
        (np.round(100 * WAVE), 32767, SOME),
    ],
    ids=["mostly", "nearly all", "near", "inside", "unlisted", "beside zeros", "overrange", "huge", "integer limit"],
)
def test_a_code_becomes_empty_with_a_note_and_can_be_kept(read, readings, code, where):
    content = column(np.where(where, code, readings))
    recording = read(content)
    np.testing.assert_array_equal(np.isnan(recording.values[0][:, 0]), where)
    assert f"({where.sum()} cells). If it is a reading, give --keep-codes." in recording.describe()
    assert (read(content, keep_codes=True).values[0][where] == code).all()


def test_two_codes_in_one_column_do_not_hide_each_other(read):
    values = np.where(SOME, 99, np.where(np.roll(SOME, 3), 999, WAVE))
    assert np.nanmax(read(column(values)).values[0]) == 1


def test_a_code_that_the_header_declares_is_empty(read):
    recording = read(column(np.where(SOME, -9.99e-29, WAVE), "# bad_flag = -9.990e-29\n"))
    np.testing.assert_array_equal(np.isnan(recording.values[0][:, 0]), SOME)


@pytest.mark.parametrize(("readings", "value"), [(230 + WAVE, 0), (WAVE, 1234.5), (0 * WAVE, 99)])
def test_a_value_that_may_be_either_is_kept_and_named(read, readings, value):
    recording = read(column(np.where(SOME, value, readings)))
    assert np.isfinite(recording.values[0]).all()
    assert f"give --missing={value}." in recording.describe()


def test_a_lone_channel_of_codes_names_the_way_out(follow):
    assert follow(column([999] * 9), "999 is the only value").values[0].min() == 999


def test_no_reading_of_ordinary_signals_is_taken_for_a_code():
    random = np.random.default_rng(0)
    for _ in range(150):
        size, level = random.choice([20, 100, 2000]), random.choice([99, 999, -99, 99.9])
        noise = random.standard_normal(size)
        beats = np.exp(-(((np.arange(size) % 37 - 18) / 1.5) ** 2))
        for signal in (
            level + 2 * noise,
            level + np.cumsum(noise),
            np.minimum(level, level + 5 * np.sin(0.2 * np.arange(size)) + noise),
            level * beats * (1 + 0.02 * noise),
            random.exponential(20, size),
        ):
            assert find_codes(np.round(signal, int(level == 99.9)))[0] == []
