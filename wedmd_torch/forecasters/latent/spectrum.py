"""What a trained motion says of its spectrum: against amplitude, or else at its equilibrium."""

import math

import torch
from torch import Tensor

from .forecaster import LatentFlow

Row = dict[str, float]

SAMPLES = 1 << 14
NEWTON_STEPS = 30


def reported(flow: LatentFlow) -> tuple[list[Row], list[str]]:
    """Rows of ``mode``, ``amplitude``, ``real``, ``imag`` and ``frequency``, and notes that sum them up.

    ``amplitude`` is the root mean square norm by which a mode alone moves the channels, in the user's units.
    """
    f, lift = flow.fitted, flow.lift
    usable = [segment for segment in f.record.segments if len(segment) >= lift.span]
    usable = usable[:: max(1, min(len(usable) // 64, f.record.samples // SAMPLES))]
    rows = max(lift.span, SAMPLES // len(usable))
    signals = [lift.of(segment.cut(0, segment.offset + rows)) for segment in usable]
    x, w = torch.cat([part.z for part in signals]), torch.cat([part.w for part in signals]).mean(0, keepdim=True)
    notes = ["The modes are those of the best single generator. Forecasts follow local_eigenvalues(x)."]
    if (orbits := lift.motion.orbits(x)) is None:
        if (rest := _equilibrium(flow, x, w)) is None:
            return [], [*notes, "Under the mean input, the latent has no equilibrium within the range of the data."]
        rates = [rate for rate in flow.local_eigenvalues(rest, w)[0].tolist() if rate.imag >= 0]
        notes.append(f"At its equilibrium, the latent has the eigenvalues {', '.join(map(_text, rates))}.")
        return [_row(mode, 0.0, rate) for mode, rate in enumerate(rates)], notes
    decoded = f.channels.decode(flow.tracker.decode(torch.nn.functional.pad(orbits, (0, 0, 0, 0, 1, 0)), w))
    amplitudes = (decoded[:, 1:] - decoded[:, :1]).square().sum(-1).mean(-1).sqrt()
    own = flow.local_eigenvalues(orbits[:, :, 0], w).take_along_dim(orbits[:, :, 0].abs().argmax(-1, True), -1)[..., 0]
    table = []
    for mode, (sizes, rates) in enumerate(zip(amplitudes.tolist(), own.tolist(), strict=True)):
        table += [_row(mode, size, rate) for size, rate in zip(sizes, rates, strict=True)]
        ends = (f"{_text(rates[end])} at amplitude {sizes[end]:.3g}" for end in (0, -1))
        notes.append(f"Latent mode {mode} goes from the eigenvalue {' to '.join(ends)}.")
    return table, notes


def _equilibrium(flow: LatentFlow, x: Tensor, w: Tensor) -> Tensor | None:
    """A zero ``(1, n)`` of the drift under inputs ``w``, by Newton's method: that nearest to the mean of ``x``."""
    drift, spread = flow.fitted.operator.drift, x.std(0).clamp_min(1e-300)
    nudges = 1e-6 * torch.diag(spread)
    found = torch.cat([x.mean(0, keepdim=True), x[:: max(1, len(x) // 16)]])
    for _ in range(NEWTON_STEPS):
        slope = flow.lift.regressors(found, w) @ drift
        jacobian = (flow.lift.regressors(found[:, None] + nudges, w) @ drift - slope[:, None]) / 1e-6
        step = torch.linalg.solve_ex(jacobian.mT, slope).result.nan_to_num(1.0).clamp(-0.5, 0.5)
        found = found - step * spread
    within = (found > x.amin(0) - spread / 2) & (found < x.amax(0) + spread / 2)
    found = found[(within & (step.abs() < 1e-6)).all(1)]
    return found[((found - x.mean(0)) / spread).norm(dim=1).argmin()][None] if len(found) else None


def _row(mode: int, amplitude: float, rate: complex) -> Row:
    parts = {"real": rate.real, "imag": rate.imag, "frequency": rate.imag / (2 * math.pi)}
    return {"mode": mode, "amplitude": amplitude, **parts}


def _text(rate: complex) -> str:
    return f"{rate.real:.4g}" + (f" ± {rate.imag:.4g}i" if rate.imag else "")
