import numpy as np
import pytest
import torch

from tests.orbits import noisy
from tests.shaken import eigenvalues_of, lumped_chain, shaken
from wedmd_torch.data.record import Record, Segment
from wedmd_torch.estimation.identification import identify
from wedmd_torch.estimation.slow_poles import with_slow_poles_anew
from wedmd_torch.estimation.source import Source
from wedmd_torch.estimation.taps import Taps, chosen_taps, tap_covariance
from wedmd_torch.weak import Windows

STEP = Windows(1.0, 0.5, form="discrete")
TRUTH = eigenvalues_of([3.3, 25], 0.02)


def source_of(*trajectories):
    segments = [Segment(torch.tensor(y), torch.zeros(len(y), 0), number) for number, y in enumerate(trajectories)]
    return Source(Record(segments, 1.0, [0.0] * len(segments)))


def identified(source, windows=STEP):
    taps = chosen_taps(source)
    return identify(source, windows, taps, taps, range(1, 30))


def test_taps_are_means_of_growing_blocks_and_cross_no_joint():
    taps, trajectories = Taps.ladder(2, 16), np.random.default_rng(0).normal(size=(3, 60, 2))
    assert taps.edges == (0, 1, 2, 3, 4, 6, 8, 12, 16)
    blocks = list(zip(taps.edges, taps.edges[1:], strict=False))
    rows = [
        np.concatenate([y[t - b : t - a].mean(0) for a, b in blocks] + [y[t + a : t + b].mean(0) for a, b in blocks])
        for y in trajectories
        for t in range(16, 45)
    ]
    covariance, count = tap_covariance(source_of(*trajectories), taps, taps)
    assert count == len(rows)
    np.testing.assert_allclose(covariance, np.cov(np.array(rows).T, bias=True), atol=1e-12)


def test_the_taps_reach_further_when_noise_lengthens_the_memory():
    y = shaken(eigenvalues_of([40], 0.01), [[1]], 10_000)
    assert 4 * chosen_taps(source_of(y)).reach <= chosen_taps(source_of(noisy(y, 1.0))).reach


@pytest.mark.parametrize("windows", [STEP, Windows(1.0, 1.5, form="discrete"), Windows(1.0, 5)])
def test_the_order_and_the_poles_are_found_in_either_form(windows):
    found = identified(source_of(noisy(shaken(TRUTH, [[1], [1]], 12_000), 0.2)), windows)
    poles = found.poles.nearest(torch.tensor(TRUTH))
    assert found.order == 4
    assert poles.borne_out.all()
    np.testing.assert_allclose(poles.rates.real, TRUTH.real, rtol=0.25)
    np.testing.assert_allclose(poles.rates.imag, TRUTH.imag, rtol=0.01)


def test_many_short_trajectories_serve_as_well_as_one_long():
    y = noisy(shaken(TRUTH, [[1, 0.5], [-0.6, 1]], 20_000), 0.2).reshape(400, 50, 2)
    found = identified(source_of(*np.random.default_rng(0).permutation(y)))
    np.testing.assert_allclose(found.poles.nearest(torch.tensor(TRUTH)).rates.real, TRUTH.real, rtol=0.25)


def test_standard_errors_are_the_scatter_of_repeated_experiments():
    taps, scores = Taps.ladder(8, 32), []
    for seed in range(50):
        found = identify(
            source_of(noisy(shaken(TRUTH, [[1], [1]], 5000, seed), 0.2, seed)), STEP, taps, taps, range(4, 5)
        )
        poles = found.poles.nearest(torch.tensor(TRUTH))
        scores.append(torch.view_as_real(poles.rates - torch.tensor(TRUTH)) / poles.errors)
    assert 0.85 <= float((torch.stack(scores).abs() < 1.645).double().mean()) <= 0.95


def test_poles_beyond_the_true_order_are_not_borne_out():
    source, taps = source_of(noisy(shaken(TRUTH, [[1], [1]], 12_000), 0.2)), Taps.ladder(16, 32)
    poles = identify(source, STEP, taps, taps, range(10, 11)).poles
    true = (poles.rates[:, None] - torch.tensor([*TRUTH, *TRUTH.conj()])).abs().amin(1) < 0.01
    assert int(true.sum()) == 4
    assert poles.borne_out[true].all()
    assert not (poles.borne_out & poles.rings)[~true].any()


def test_slow_times_of_a_lumped_chain_are_mended_on_block_means():
    y, times = lumped_chain([0.04, 0.004, 0.2] * 2 + [0.04, 0.004], 3, 200_000)
    source = source_of((y[:, :2] - 1 / 3) * 2)
    found = with_slow_poles_anew(identified(source), source, STEP)
    slowest = found.poles.rates.real.sort(descending=True).values[:2]
    np.testing.assert_allclose(-1 / slowest, times, rtol=0.25)
    multipliers = torch.linalg.eigvals(found.system.A).real.sort(descending=True).values[:2]
    torch.testing.assert_close(multipliers.log(), slowest)
