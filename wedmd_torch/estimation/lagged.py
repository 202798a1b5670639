"""Second moments of every window of a series, in time that grows with the window's square but not with their count."""

import torch
from torch import Tensor
from torch.nn.functional import pad


def window_moments(stretches: list[Tensor], taps: int) -> Tensor:
    """Σ xᵀx ``(g, 1 + taps·k, 1 + taps·k)`` over the windows x of ``stretches``, each ``(g, T, k)``.

    A window is a 1 and then ``taps`` samples, oldest first and then by channel.
    """
    stretches = [x for x in stretches if x.shape[1] >= taps]
    groups, _, channels = stretches[0].shape
    size, longest = taps * channels, max(x.shape[1] for x in stretches)
    series = torch.stack([pad(x, (0, 0, 0, longest - x.shape[1])) for x in stretches], 1)
    rows = series.new_tensor([x.shape[1] - taps + 1 for x in stretches])
    starts = (torch.arange(longest, device=series.device) < rows[:, None])[..., None]
    oldest = pad(series, (1, 0), value=1.0) * starts
    length = 1 << (longest - 1).bit_length()
    spectra = [torch.fft.rfft(x, length, 2).movedim(2, 1) for x in (oldest, series)]
    first = torch.fft.irfft(spectra[0].mH @ spectra[1], length, 1)[:, :taps].transpose(1, 2).flatten(2)
    # One step down a diagonal, the sum gains a product at the end of each stretch and loses one at its start.
    head = series[:, :, : taps - 1].flatten(2)
    tail = torch.stack([x[:, x.shape[1] - taps + 1 :].flatten(1) for x in stretches], 1)
    steps = pad(torch.cat([tail, head], 1).mT @ torch.cat([tail, -head], 1), (channels, 0))
    steps = torch.cat([first[:, 1:], steps], 1).flatten(1)
    skewed = pad(steps, (0, size)).view(groups, taps, -1).cumsum(1).flatten(1)
    upper = torch.cat([first[:, :1], skewed[:, : size * size].view(groups, size, size)], 1)
    upper = pad(upper, (1, 0)).triu()
    upper[:, 0, 0] = rows.sum()
    return upper + upper.triu(1).mT
