import numpy as np
import torch

from wedmd_torch.data.record import Record, Segment
from wedmd_torch.fitting.refinement import refined_eigenvalues
from wedmd_torch.forecasters.amplitudes import Modes
from wedmd_torch.forecasters.fitted import Settings
from wedmd_torch.forecasters.modal import Modal

SETTINGS, DT = Settings(Modal, np.inf), 0.1


def signal(rates, count):
    t = DT * np.arange(count)
    return torch.tensor(2 + sum((np.exp(rate * t) * (1 + 0.5j)).real for rate in rates))[:, None]


def test_each_member_of_a_batch_is_refined_to_the_rates_of_its_own_record():
    truth = torch.tensor([[-0.05 + 2j, -0.05 - 2j, -0.2, 0], [0, -0.02 + 1j, -0.02 - 1j, -3]], dtype=torch.complex128)
    kept = torch.tensor([[True] * 4, [True] * 3 + [False]])
    signals = signal([-0.05 + 2j, -0.2], 300), signal([-0.02 + 1j], 200)
    records = [Record([Segment(y, y[:, :0])], DT, [0.0]) for y in signals]
    start = torch.where(kept, torch.complex(1.3 * truth.real, 1.02 * truth.imag), truth)
    np.testing.assert_allclose(refined_eigenvalues(start, kept, SETTINGS, records, False), truth, atol=1e-6)


def test_windows_that_lack_different_samples_each_get_their_own_least_squares_fit():
    y = signal([-0.05 + 2j], 120) + 0.1 * torch.randn(120, 1, generator=torch.Generator().manual_seed(0)).double()
    windows = y.expand(3, -1, -1).clone()
    windows[1, :40] = windows[2, 70:90] = torch.nan
    rates = torch.tensor([-0.05 + 2j, -0.05 - 2j], dtype=torch.complex128)
    modes = Modes.of(rates, torch.ones(2, dtype=torch.bool), SETTINGS, DT)
    found = modes.evaluate(windows, torch.arange(-119.0, 1).double())
    wave = np.exp(complex(rates[0]) * DT * np.arange(120))
    design = np.stack([wave.real, wave.imag, np.ones(120)], 1)
    for window, fitted in zip(windows.numpy(), found, strict=True):
        known = ~np.isnan(window[:, 0])
        np.testing.assert_allclose(fitted, design @ np.linalg.lstsq(design[known], window[known])[0], atol=1e-3)
