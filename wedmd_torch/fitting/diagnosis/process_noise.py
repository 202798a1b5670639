"""Whether process noise drives a record, and the causal windows and polynomial order that suit it."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...data.channels import Channels
from ...data.record import Record
from ...dictionaries import MonomialDictionary
from ...estimation.factors import all_rows
from ...estimation.lift import Lift
from ...estimation.moments import moment_statistic, solve_instrumented
from ...estimation.noise import Roughness, drift_echo, residual_weights
from ...estimation.regression import regress
from ...weak import Windows
from ..keywords import Options
from .timescales import Timescales

PROBED_SAMPLES = 1 << 16
# Least squares loses damping at the rate Q / (2 variance). Less than this over a trajectory does not matter.
MATERIAL_BIAS = 0.02
ECHO_MARGIN = 1.5
PROBED_WINDOWS = 3000
PREDICTING_LAGS = 32


@dataclass(frozen=True)
class ProcessNoise:
    """Evidence of process noise.

    ``crossover`` is the number of samples over which it grows as large as the measurement noise, and
    ``period`` the slow period of the record, in samples.
    """

    crossover: float
    period: float

    @classmethod
    def find(cls, record: Record, hold: str | None = None) -> "ProcessNoise | None":
        """Look at the residual of a polynomial drift, at growing supports.

        Measurement noise explains a known part of it. An error of the model is smooth, so it stays correlated
        between windows that do not overlap. Coloured measurement noise fades at wider supports. What is none of
        these is process noise. Under a ``hold`` that is not smooth, only the discrete form leaves no error of its own.
        """
        record = standardised(record.latest(PROBED_SAMPLES, 256))
        size = record.longest.values.shape[1]
        if size == 0 or len(record.longest) < 24:
            return None
        period = Timescales.of(record).slow
        order = highest_order(size, min(60, record.samples // 200 * size))
        lift = Lift(MonomialDictionary(size, order, True), ahead=hold == "linear")
        roughness = Roughness.of_record(record, lift)
        scales = [Windows(record.dt, 6, overlap=0.15, form="continuous" if hold in (None, "smooth") else "discrete")]
        while (wider := replace(scales[-1], half_width=2 * scales[-1].half_width)).spread < period / 20:
            if 4 * wider.width > len(record.longest):
                break
            scales.append(wider)
        found = [_process_level(lift, windows, record) for windows in scales]
        levels = torch.stack([level for level, _ in found])
        bias = len(record.longest) * record.dt / (2 * record.scattered(PROBED_SAMPLES)[0].var(0))
        for number, (level, clear) in enumerate(found[: len(found) - (len(found) > 4)]):
            driven = clear & (levels[number:].amin(0) > 0.45 * level) & (level * bias > MATERIAL_BIAS)
            if bool(driven.any()):
                # Coloured noise hides from the differences, and shows as an excess at the narrower supports.
                weights = [residual_weights(windows) for windows in scales[:number]]
                hidden = [(levels[i] - level) * process / measured for i, (measured, process) in enumerate(weights)]
                white = roughness.covariance.diagonal() - roughness.leak * record.dt * level
                measurement = white.clamp_min(0) + torch.stack([0 * level, *hidden]).amax(0)
                return cls(
                    float((measurement / (level * record.dt))[driven].amax().sqrt()), min(period, _decay_period(record))
                )
        return None

    def windows(self, record: Record, options: Options) -> Windows:
        """Windows just wide enough to average the measurement noise down to the process noise.

        Anything wider only moves the instrument further from what it must predict.
        """
        spread = min(self.crossover / 2, self.period / 40)
        half_width = 2 if self.period < 20 else 3 if self.period < 40 else 4
        while Windows(record.dt, half_width).spread < spread and 8 * half_width < len(record.longest):
            half_width += 1 + half_width // 16
        windows = options.windows(record.dt, half_width)
        length = round(min(1.5 * self.crossover, 1.5 * half_width))
        windows = options.instrumented(windows, length, 0, 1, record.interpolated)
        if options.gap is not None:
            return windows
        # At very coarse steps every sample counts: the first of the support has no weight, so the instrument takes it.
        shared = windows.half_width == 2 and not windows.is_discrete
        return replace(windows, gap=windows.gap + self._gap(record, windows) - shared)

    def _gap(self, record: Record, windows: Windows) -> int:
        """Move the instrument back for as long as an earlier one contradicts it, as coloured noise makes it."""
        record = standardised(record.latest(4 * PROBED_SAMPLES, 256))
        size = record.longest.values.shape[1]
        if windows.width > len(record.longest):
            return 0
        dictionary = MonomialDictionary(size, min(3, highest_order(size, min(40, record.samples // 100))), True)
        rows = all_rows(Lift(dictionary), windows, record.segments)
        linear = [i for i, powers in enumerate(dictionary.exponents) if sum(powers) <= 1]
        shift, further = 0, max(1, windows.steps // 2 // windows.stride)
        while further * windows.stride < self.period / 8 and 8 * further < len(rows.G):
            G, D = rows.G[further:], rows.state_D[further:]
            near, far = rows.Z[further - shift : len(rows.Z) - shift], rows.Z[:-further]
            drifts = [-G @ solve_instrumented(G, D, Z) for Z in (near, far)]
            damping = [float(regress(G[:, linear], drift)[1:].flip(0).trace()) for drift in drifts]
            evidence = moment_statistic((far - near)[:, linear[1:]], D + drifts[0], windows)
            if evidence < 16 + 2 * size**2 or abs(damping[0] - damping[1]) < (0.05 if shift else 0.2) * abs(damping[0]):
                break
            shift, further = further, 2 * further
        return shift * windows.stride


def _decay_period(record: Record) -> float:
    """2π over the decay from lag 1 to lag 2, if that is fast. A spectrum that flat hides its period in its floor."""
    x = record.longest.values[:, 0]
    first, second = (float((x[lag:] * x[:-lag]).mean()) for lag in (1, 2))
    return 2 * math.pi / -math.log(max(second / first, 0.05)) if first > 0.1 and second < 0.8 * first else math.inf


def standardised(record: Record) -> Record:
    """``record`` with channels and inputs of unit variance, less those that follow from the others."""
    values, inputs = record.scattered(1 << 12)
    driven = Channels.standardised(inputs).encode if inputs.shape[1] else lambda none: none
    return record.map(Channels.standardised(values).encode, driven)


def _process_level(lift: Lift, windows: Windows, record: Record) -> tuple[Tensor, Tensor]:
    """The process noise that would explain the residual of each state, and whether it is clearly white."""
    record = record.latest(PROBED_WINDOWS * windows.stride, 8 * windows.width)
    rows, roughness = all_rows(lift, windows, record.segments), Roughness.of_record(record, lift)
    drift = -regress(rows.G, rows.state_D)
    residual = rows.state_D + rows.G @ drift
    independent = max(1.0, len(residual) * windows.independence - rows.G.shape[1])
    variance = residual.square().sum(0) * windows.independence / independent
    measured, driven = residual_weights(windows)
    echo = ECHO_MARGIN * drift_echo(record, lift, drift, 1 << 12)
    excess = variance - measured * roughness.covariance.diagonal() - driven * echo
    level = excess / (driven - measured * roughness.leak * windows.dt)
    apart = math.ceil(5 * windows.spread / windows.stride)
    lags = [lag for lag in range(apart, 3 * apart) if lag < len(residual)]
    if not lags:
        return level, torch.zeros_like(level, dtype=torch.bool)
    lagged = torch.stack([(residual[lag:] * residual[:-lag]).mean(0) for lag in lags])
    smooth = (2 * (lagged.square().mean(0) - 1.5 * variance.square() / independent)).clamp_min(0).sqrt()
    # Process noise is rough at every scale, so it must show in the high differences too.
    rough = roughness.leak * windows.dt * level < 4 * roughness.covariance.diagonal()
    share = max(0.55 if record.interpolated else 0.25, min(0.5, 4 * math.sqrt(2 / independent)))
    spare = driven * level - share * variance
    clear = (spare > 2 * smooth) & rough & (variance > 1e-14) & (independent > 20)
    if bool(clear.any()):
        # An error made of many tones has small correlations at each lag, but all lags together predict it.
        clear = clear & (spare > 2 * variance * _predictable_share(residual, apart, independent))
    return level, clear


def _predictable_share(residual: Tensor, apart: int, independent: float) -> Tensor:
    """The share of each column of ``residual`` that its rows ``apart`` and more before predict, beyond chance."""
    lags = min(PREDICTING_LAGS, int(independent / 20), len(residual) // 2 - apart)
    if lags < 1:
        return residual.new_zeros(residual.shape[1])
    rows = residual.T.unfold(1, lags + apart, 1)
    past, present = rows[..., :lags], rows[..., -1:]
    left = (present - past @ regress(past, present)).square().sum((1, 2)) / present.square().sum((1, 2))
    return (1 - left - (lags + 3 * math.sqrt(2 * lags)) / independent).nan_to_num(0.0)


def highest_order(size: int, terms: int, most: int = 5) -> int:
    """The highest total degree up to ``most`` at which ``size`` channels make at most ``terms`` terms; at least 1."""
    return max([1] + [order for order in range(2, most + 1) if math.comb(size + order, order) <= terms])


def drift_order(record: Record, windows: Windows) -> int:
    """The lowest order of a polynomial drift whose residual the past cannot predict.

    On a stationary record a long forecast says nothing about the drift, but these moments do.
    """
    size = record.longest.values.shape[1]
    dictionary = MonomialDictionary(size, highest_order(size, min(60, record.samples // (3 * windows.width))), True)
    rows = all_rows(Lift(dictionary), windows, record.segments)
    cost = math.log(max(8.0, len(rows.G) * windows.independence)) / 2
    scores = {}
    for order in range(1, dictionary.order + 1):
        terms = [i for i, powers in enumerate(dictionary.exponents) if sum(powers) <= order]
        part = rows.restricted(terms, size, False)
        residual = part.state_D - part.G @ solve_instrumented(part.G, part.state_D, part.Z)
        scores[order] = moment_statistic(rows.Z, residual, windows) + cost * size * len(terms)
    return min(scores, key=lambda order: scores[order])
