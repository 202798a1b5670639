"""The power spectrum of a record, with what the model makes of it."""

import math
import warnings
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.fft import irfft, next_fast_len, rfft
from scipy.optimize import nnls
from scipy.signal.windows import parzen

from ..data.checks import FitWarning
from ..model.description import distinct_modes
from ..model.model import KoopmanModel
from .canvas import DATA, FORECAST, MODEL, array, figure_of, panels
from .plane import frequency_label
from .records import Kept, carriers, flat_view

MOST_SAMPLES = 1 << 19
MOST_SIMULATED = 1 << 11
MOST_STRETCHES = 256
MOST_CHANNELS = 8
MOST_MODES = 32
HARMONICS = 12
PASSES = 4
LAGS = (256, 1 << 14)


def power(model: KoopmanModel, ax: Any = None, *, time_unit: str | None = None) -> Figure:
    """Draw the record's power spectrum, a mean over its standardised channels, with the model's over it.

    The model's is that of its trusted eigenvalues and white noise, with only their strengths fitted to the record's.
    With control inputs it is that of a free run on the recorded inputs, plus the measurement noise.
    """
    axes, fitted, model = panels(ax)[0], model._fitted, flat_view(model)
    channels = carriers(model, MOST_CHANNELS)
    center, scale = (array(part)[channels] for part in (fitted.channels.center, fitted.channels.scale))
    gain = np.divide(1, scale, out=np.zeros_like(scale), where=scale > 0)
    moving = distinct_modes(model.mode_table())
    trusted = [row for row in moving if row["trusted"]]
    rates = np.array([complex(row["real"], row["imag"]) * model.dt for row in (trusted or moving)[:MOST_MODES]])
    # The harmonics of a limit cycle are modes too, whether or not the dictionary resolves them.
    cycles = [row["imag"] * model.dt for row in trusted if row["principal"] and abs(row["damping_ratio"]) < 1e-9]
    rates = np.append(rates, [1j * k * turn for turn in cycles for k in range(2, HARMONICS) if k * turn < math.pi])
    if model.input_names:
        kept = Kept.of(model, [fitted.record.longest], MOST_SIMULATED)
        stretches, run = [(kept.values[:, channels] - center) * gain], (_free_run(kept)[:, channels] - center) * gain
    else:
        segments = sorted(fitted.record.segments, key=len, reverse=True)[:MOST_STRETCHES]
        rows = MOST_SAMPLES // len(segments)
        stretches = [(Kept.of(model, [part], rows).values[:, channels] - center) * gain for part in segments]
    # Enough lags to resolve the slowest mode and the sharpest, and no more, so that the estimate is smooth.
    wanted = 8 / np.maximum(np.abs(rates.real), 0.01 * np.abs(rates)).min(initial=1)
    lags = max(2, min(int(np.clip(wanted, *LAGS)), len(stretches[0]) // (2 if len(stretches) == 1 else 1)))
    measured = _density(_covariance(stretches, lags))
    if model.input_names:
        noise = np.mean((array(model.measurement_noise)[channels] * gain) ** 2)
        modelled, label = _density(_covariance([run], lags)) + 2 * noise, "model, run on the inputs"
    else:
        modelled = _synthesis(rates, measured, [len(part) for part in stretches], lags)
        label = "model's trusted modes" if trusted else "model's modes, none trusted"
    frequencies = np.linspace(0, 0.5 / model.dt, len(measured))
    for density, style in ((measured, (DATA, 2.2, "record")), (modelled, (MODEL, 1.0, label))):
        shown = np.where(density > 0, density * model.dt, np.nan)
        axes.plot(frequencies[1:], shown[1:], color=style[0], linewidth=style[1], label=style[2])
    for row in trusted:
        if row["frequency"] >= frequencies[1]:
            axes.axvline(row["frequency"], ymin=0.95, color=FORECAST, linewidth=1)
    top = measured.max() * model.dt or 1.0
    axes.set(xscale="log", yscale="log", ylim=(max(measured.min() * model.dt / 5, 1e-12 * top), 5 * top))
    axes.tick_params(which="minor", labelbottom=False, labelleft=False)
    axes.set_xlabel(frequency_label(time_unit), parse_math=False)
    axes.set_ylabel("share of the variance per unit frequency")
    axes.set_title("Power spectrum", fontsize=10)
    axes.legend(fontsize=8, loc="best")
    return figure_of(axes)


def _free_run(kept: Kept) -> np.ndarray:
    """The first samples of ``kept``, and then the model's answer to the rest of its inputs."""
    assert kept.inputs is not None
    rows = min(len(kept.times) - 1, kept.model.delays + 16)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        rest = array(kept.model.forecast(kept.times[rows:], u=kept.inputs[rows:], **kept.history(rows)))
    return np.concatenate([kept.values[:rows], rest.clip(-1e100, 1e100)])


def _covariance(stretches: list[np.ndarray], lags: int) -> np.ndarray:
    """``(lags,)``: the mean over the channels of the autocovariance of ``stretches``, each ``(T, c)``."""
    total = np.zeros(lags)
    for values in stretches:
        size = next_fast_len(len(values) + lags)
        total += irfft(np.mean(np.abs(rfft(values, size, axis=0)) ** 2, 1), size)[:lags]
    return total / sum(map(len, stretches))


def _density(covariance: np.ndarray) -> np.ndarray:
    """One-sided densities ``(..., 2 lags + 1)`` per cycle a sample, by Blackman and Tukey's method."""
    lags = covariance.shape[-1]
    tapered = covariance * parzen(2 * lags - 1)[lags - 1 :]
    return 2 * (2 * rfft(tapered, 4 * lags).real - tapered[..., :1])


def _synthesis(rates: np.ndarray, measured: np.ndarray, lengths: list[int], lags: int) -> np.ndarray:
    """The density of modes with ``rates`` per sample, and of white noise, that is nearest to ``measured``."""
    steps = np.arange(lags)
    overlap = np.clip(np.array(lengths)[:, None] - steps, 0, None).sum(0) / sum(lengths)
    # A mode that grows has the spectrum of one that fades as fast. The constant stands for what outlasts the lags.
    rates = np.append(1j * rates.imag - np.abs(rates.real), 0)
    waves = np.exp(rates[:, None] * steps) * overlap
    # Every spectrum with a given pair of poles lies between those of an oscillator's position and of its velocity.
    skew = np.divide(rates.real, rates.imag, out=np.zeros(len(rates)), where=rates.imag > 0)[:, None] * waves.imag
    columns = _density(np.concatenate([waves.real - skew, waves.real + skew, [steps == 0]]))
    if not math.isfinite(measured.sum()) or measured.max() <= 0:
        return measured
    # Misfits count relative to the larger of the two, so that no valley can cost a peak. Each octave counts alike.
    modelled = floor = np.maximum(measured, 1e-12 * measured.max())
    octaves, damped = np.sqrt(1 + np.arange(len(measured))), np.sqrt(floor * floor.max())
    for done in range(PASSES):
        weights = 1 / octaves / (np.maximum(floor, modelled) if done else damped)
        scaled = columns / np.linalg.norm(columns * weights, axis=1, keepdims=True)
        modelled = nnls((scaled * weights).T, measured * weights, maxiter=100 * len(columns))[0] @ scaled
    return modelled
