"""The corner rule for the support (Messenger and Bortz, "Weak SINDy for partial differential equations").

It puts the edge of the test function's pass band where the spectrum of the data meets its noise floor. It
returns a corner even where there is none, as for a random walk, so by default it only seeds a search.
"""

import math

import torch
from torch import Tensor

from .windows import MIN_HALF_WIDTH, TAU

TAU_HAT = 2.0


def corner_frequency(signal: Tensor) -> int:
    """The corner k* of ``signal`` ``(T,)``, in cycles per record.

    The running sum H of DFT magnitudes, from the highest frequency down, is straight where there is only
    white noise. The corner is the point whose chords to the two ends of H have the least squared relative
    distance from H. Expanding the squares into prefix sums makes that O(T) after the transform.
    """
    magnitudes = torch.fft.rfft(signal - signal.mean()).abs().flip(0)
    H = magnitudes.cumsum(0)
    if len(H) < 3 or not float(H[-1]) > 0:
        return 1
    H = (H / H[-1]).clamp_min(1e-100)
    distance = _chord_distances(H) + _chord_distances(H.flip(0)).flip(0)
    return len(H) - 2 - int(distance[1:-1].argmin())


def _chord_distances(H: Tensor) -> Tensor:
    """For each k, Σ_{j ≤ k} (chord_k(j) / H_j − 1)², where chord k joins the first point to point k."""
    index = torch.arange(len(H), dtype=H.dtype, device=H.device)
    slope = (H - H[0]) / index.clamp_min(1)
    flat, rise = H[0] / H - 1, index / H
    return flat.square().cumsum(0) + 2 * slope * (flat * rise).cumsum(0) + slope**2 * rise.square().cumsum(0)


def half_width_at(corner: float, samples: int, tau: float = TAU) -> float:
    """The m at which ψ falls to ``tau`` in time, and by ``TAU_HAT`` standard deviations at the corner."""

    def excess(m: float) -> float:
        band = 4 * math.pi**2 * corner**2 * m**2 - 3 * samples**2 * TAU_HAT**2
        return math.log((2 * m - 1) / m**2) * band - 2 * samples**2 * TAU_HAT**2 * math.log(tau)

    low, high = 1.0, 100.0 * samples
    for _ in range(60):
        middle = (low + high) / 2
        low, high = (middle, high) if excess(middle) > 0 else (low, middle)
    return high


def corner_half_width(y: Tensor, tau: float = TAU) -> int:
    """The rule's m for samples ``y`` ``(T, d)``, from the mean corner of the channels that vary."""
    varying = [channel for channel in y.unbind(-1) if bool(channel.amax() > channel.amin())]
    corners = [corner_frequency(channel) for channel in varying] or [1]
    half_width = math.ceil(half_width_at(sum(corners) / len(corners), len(y), tau))
    return max(MIN_HALF_WIDTH, min(half_width, (len(y) - 1) // 2))
