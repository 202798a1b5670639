import numpy as np
import pytest
import torch

from wedmd_torch.data.arguments import parse


@pytest.mark.parametrize(
    "times",
    [np.round(np.arange(500) / 30, 2), np.round(np.arange(500) / 5120, 7), (1000 + np.arange(500) / 100).astype("f4")],
)
def test_times_rounded_in_print_are_even_and_nothing_is_copied(times):
    y = np.random.default_rng(0).normal(size=(500, 1))
    parsed = parse(y, None, times, None)
    assert not parsed.notes
    assert np.shares_memory(parsed.record.longest.values.numpy(), y)
    assert parsed.record.dt == pytest.approx((times[-1] - times[0]) / 499, rel=1e-3)


def test_one_missing_row_in_whole_times_is_a_gap_and_not_rounding():
    t = np.delete(np.arange(200.0), 100)
    record = parse(np.sin(0.1 * t), None, t, None).record
    np.testing.assert_allclose(record.longest.values[:, 0], np.sin(0.1 * np.arange(200)), atol=1e-7)


def test_resampling_is_of_sixth_order_on_smooth_samples():
    errors = []
    for step in (0.4, 0.2):
        t = step * (np.arange(400) + np.random.default_rng(0).uniform(-0.3, 0.3, 400))
        record = parse(np.sin(t), None, t, None).record
        grid = record.starts[0] + record.dt * np.arange(len(record.longest))
        errors.append(np.median(np.abs(record.longest.values[:, 0].numpy() - np.sin(grid))))
    assert 5.5 < np.log2(errors[0] / errors[1]) < 6.5


def test_resampling_random_times_does_not_amplify_noise():
    rng = np.random.default_rng(0)
    record = parse(rng.normal(size=3000), None, rng.exponential(size=3000).cumsum(), None).record
    assert torch.cat([segment.values for segment in record.segments]).std() < 1.3


def test_masked_values_are_missing_and_ends_are_trimmed():
    y = np.ma.masked_array(np.arange(100.0), np.arange(100) < 7)
    segment = parse(y, 0.5, None, None).record.longest
    assert (segment.offset, len(segment), float(segment.values[0])) == (7, 93, pytest.approx(7))
