"""What the control inputs of a record show: how they go between samples, and whether they can identify a plant."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ...data.embedding import Embedding
from ...data.record import Record
from ...dictionaries import MonomialDictionary
from ...estimation.factors import all_rows
from ...estimation.lift import Lift
from ...estimation.noise import Roughness, residual_weights
from ...estimation.regression import regress
from ...weak import Windows
from ...weak.windows import HOLDS
from .process_noise import highest_order, standardised

PROBED_SAMPLES = 1 << 14
# Twice the log of a likelihood ratio that counts as evidence, for each state.
EVIDENCE = 8.0
# The taps, spread over a record, among which the lines of an input's spectrum are counted.
TAPS = 48
MOST_LAGS = 32


def likeliest_hold(record: Record) -> tuple[str, bool]:
    """The hold that the data follow, and whether the response shows that, and not only the look of the input.

    A polynomial drift is fitted under each hold, in the form that is exact for it.
    Where the channels make no state, a hold could gain a little by standing in for a missing lag. So one counts only if
    it halves the residual, or leaves nothing but noise.
    """
    record = standardised(record.latest(PROBED_SAMPLES, 256))
    guess, size = _by_look(record), record.longest.values.shape[1]
    windows = Windows(record.dt, min(8, (len(record.longest) - 1) // 4), overlap=0.5)
    if windows.half_width < 4 or size == 0 or record.longest.inputs.shape[1] == 0:
        return guess, False
    lift = Lift(MonomialDictionary(size, highest_order(size, min(40, record.samples // 50), 3), True))
    missed = {}
    for hold in HOLDS if guess == "smooth" else ("zero", "linear"):
        formed = replace(windows, form="continuous" if hold == "smooth" else "discrete")
        rows = all_rows(replace(lift, ahead=hold == "linear"), formed, record.segments)
        residual = rows.state_D - rows.G @ regress(rows.G, rows.state_D)
        # As the variance of a white noise that would leave it, since the two forms pass noise a little differently.
        missed[hold] = residual.square().mean(0) / residual_weights(formed)[0] + 1e-20
    independent = len(rows.G) * windows.independence - rows.G.shape[1]
    noise = Roughness.of_record(record, lift).covariance.diagonal()

    def beats(hold: str, rival: str) -> bool:
        gain = missed[rival] / missed[hold]
        telling = (gain > 2) | (missed[hold] < 2 * noise)
        return independent * float((gain.log() * (telling | (gain < 1))).sum()) > EVIDENCE * (size + 1)

    # A line has the terms of a hold and more, so it always fits a little better.
    stepped = "linear" if beats("linear", "zero") else "zero"
    best = min({stepped, guess}, key=lambda hold: float(missed[hold].log().sum())) if guess == "smooth" else stepped
    return (best, True) if beats(best, guess) else (guess, any(beats(guess, hold) for hold in missed))


def _by_look(record: Record) -> str:
    """An input that mostly stands still, or that jumps about, is a command; any other is a sampled signal."""
    inputs = [segment.inputs for segment in record.segments if len(segment) > 1]
    still = (torch.cat([u.diff(dim=0) for u in inputs]) == 0).double().mean(0) > 0.4
    return "zero" if bool((still | (Roughness.of(inputs).covariance.diagonal() > 0.1)).any()) else "smooth"


def spectral_ranks(record: Record) -> list[int]:
    """For each input, how many signals its shifted copies are made of: two for each frequency, less its noise."""
    record = record.latest(4 * PROBED_SAMPLES, 256)
    reach = len(record.longest) // 3
    # Lags of every size, and with no common divisor that a frequency could hide behind.
    lags = sorted({round(reach * (tap / (TAPS - 1)) ** 2.5) for tap in range(TAPS)} | set(range(min(reach, 8))))
    parts = [part.inputs.double() for part in record.segments if len(part) > reach]
    copies = torch.cat([torch.stack([u[lag : len(u) - reach + lag] for lag in lags], -1) for u in parts]).transpose(
        0, 1
    )
    if len(lags) < 12:
        return [TAPS] * len(copies)
    copies = copies - copies.mean(1, keepdim=True)
    power = torch.linalg.eigvalsh(copies.mT @ copies).flip(1).clamp_min(0)
    floor = power.median(1, keepdim=True).values
    signal = (power - 2 * floor).clamp_min(0)
    ranks = (signal.cumsum(1) < 0.999 * signal.sum(1, keepdim=True)).sum(1) + 1
    # Noise of that share is part of the input, and excites everything.
    broad = floor[:, 0] * len(lags) > 0.02 * power.sum(1)
    return torch.where(broad, TAPS, ranks).tolist()


def follows_the_state(record: Record, lift: Lift, noise: Tensor) -> list[bool]:
    """For each input, whether the other inputs and the states, up to their ``noise`` ``(n, n)``, tell it."""
    segments = [part for part in record.latest(PROBED_SAMPLES, 4 * lift.span).segments if len(part) >= lift.span]
    states = [lift.of(part).z for part in segments]
    features = [torch.cat([z**0, z], 1) if lift.span > 1 else lift.observables(z) for z in states]
    stacked, u = torch.cat(features), torch.cat([part.inputs[lift.span - 1 :] for part in segments]).double()
    if len(u) < 4 * stacked.shape[1]:
        return [False] * u.shape[1]
    z, columns = torch.cat(states), torch.arange(u.shape[1], device=u.device)
    known = (torch.cat([stacked, u[:, columns != own]], 1) for own in columns)
    parts = [(terms, regress(terms, u[:, [own]])) for own, terms in enumerate(known)]
    missed = (u - torch.cat([terms @ law for terms, law in parts], 1)).square().mean(0)
    gain = regress(z - z.mean(0), torch.cat([stacked @ law[: stacked.shape[1]] for _, law in parts], 1))
    echo = (noise @ gain * gain).sum(0)
    return ((missed < 1e-6 * u.var(0)) | ((missed < 0.05 * u.var(0)) & (missed < 3 * echo))).tolist()


def needed_rank(states: int) -> int:
    """The spectral rank that an input needs: a plant of n states asks for n + 1, and one sine is never enough."""
    return max(3, min(states + 1, math.isqrt(TAPS)))


def is_linear_plant(record: Record) -> bool:
    """Whether the channels follow from a few lags and the inputs up to rounding, which averaging would spoil."""
    channels, inputs = record.longest.values.shape[1], record.longest.inputs.shape[1]
    span = min(
        MOST_LAGS if inputs else 8, len(record.longest) // 8, min(record.samples // 3, 512) // (channels + inputs)
    )
    lift = Lift(torch.nn.Identity(), Embedding(span + 1), Embedding(span + 1))
    signals = [lift.of(part) for part in record.latest(1 << 13, 4 * span).segments if len(part) > span]
    v, z, w = (torch.cat(parts) for parts in zip(*signals, strict=True))
    known = torch.cat([v[:, :1] ** 0, z[:, : -v.shape[1]], w], 1)
    return span > 0 and bool((v - known @ regress(known, v)).norm() < 1e-6 * v.norm())
