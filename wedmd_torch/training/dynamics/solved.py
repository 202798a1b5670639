"""The final fit of a motion: its coefficients from all data, a piece at a time, and the model that they make."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import groupby, islice

import torch
from torch import Tensor

from ...data.arguments import Excerpt
from ...data.record import Segment
from ...estimation.jackknife import LEAST_STRETCHES, STRETCHES
from ...forecasters.engine import Engine
from ...forecasters.fitted import Fitted, Settings
from ...forecasters.latent.forecaster import Latent, LatentLift
from ...forecasters.latent.motion import Motion
from ...forecasters.latent.spectrum import reported
from ...model.model import KoopmanModel
from ...model.storage.conversion import moved
from ..refit import Refit
from ..survey import Plan
from .equations import solved, weak_equations

PIECE_VALUES = 1 << 20


@torch.no_grad()
def latent_model(
    linear: KoopmanModel, kind: type[Latent], motion: Motion, refit: Refit, plan: Plan, ridge: float
) -> KoopmanModel:
    """The model ``linear`` of the same dictionary, with ``motion`` in place of its forecaster."""
    about, data, device = linear._about(), refit.data, motion.offset.device
    fitted = moved(linear._fitted, device, linear.dictionary.to(device))
    gain, shift = _input_map(fitted, plan)
    stored = {name: getattr(motion, name).detach() for name in motion.shapes}
    stored |= {"input_gain": gain, "input_shift": shift}
    stored |= _solution(LatentLift.around(fitted.lift, motion, gain, shift), fitted, data, ridge)
    # With delays, the encoder has learned to start a forecast from its window alone.
    duration = plan.horizon * plan.windows.stride * plan.windows.dt
    memory = max(2 * fitted.windows.support, duration / 4) * (fitted.lift.span == 1)
    fitted = replace(fitted, settings=Settings(kind, memory, process_noise=True), stored=stored)
    about.summary["choices"] |= {"forecaster": kind.name, "memory": memory}
    about.summary["latent_spectrum"], notes = reported(kind(Engine(fitted)).flow)
    about.summary["notes"] += notes
    return KoopmanModel(fitted, about, data.device)


def _input_map(fitted: Fitted, plan: Plan) -> tuple[Tensor, Tensor]:
    """The gain and the shift that take the model's input terms to those of the training."""
    channels, like = fitted.input_channels, fitted.channels.center
    if channels is None:
        return like.new_zeros(0, 0), like.new_zeros(0)
    center, scale = (
        torch.cat([part, part[len(part) - plan.inputs * plan.looks_ahead :]]).to(like.device).double()
        for part in (plan.input_center, plan.input_scale)
    )
    taps = len(center) // plan.inputs
    gain = channels.decode_change(torch.diag(like.new_ones(taps * channels.size)).unflatten(1, (taps, -1)))
    return gain.flatten(1) / scale, (channels.decode(like.new_zeros(taps, channels.size)).flatten() - center) / scale


def _working(fitted: Fitted, y: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
    v = fitted.channels.encode(y)
    return v, v[..., :0] if fitted.input_channels is None else fitted.input_channels.encode(u)


def _solution(lift: LatentLift, fitted: Fitted, data: Excerpt, ridge: float) -> dict[str, Tensor]:
    """The drift with its jackknife draws and its residual, and a linear readout."""
    windows, motion, size = fitted.windows, lift.motion, len(lift.motion.decoding)
    zero = lift.shift.new_zeros(())
    moments, reading, power, pieces = zero, zero, zero, 0
    for y, u in _pieces(fitted, data):
        v, x, w = lift.signals(*_working(fitted, y, u))
        G, *others = weak_equations(motion, windows, windows.mass, x, lift.inputs(x, w)[1])
        rows = torch.cat([G, *others], -1)
        # Each piece goes whole to one stretch of the jackknife, since overlapping windows are correlated.
        stretch = (pieces + torch.arange(len(rows), device=rows.device)) % STRETCHES
        products = rows.mT @ rows
        moments = moments + products.new_zeros(STRETCHES, *products.shape[1:]).index_add(0, stretch, products)
        latents = torch.nn.functional.pad(G[..., :size] / windows.mass, (0, 1), value=1.0).flatten(0, 1)
        means = windows.integrate(v)[0].flatten(0, 1) / windows.mass
        reading, power = reading + latents.T @ torch.cat([latents, means], 1), power + means.square().sum(0)
        pieces += len(rows)
    terms, count, total, parts = G.shape[-1], reading[size, size], moments.sum(0), min(pieces, STRETCHES)
    drift = solved(motion, total, terms, ridge)
    draws = solved(motion, total - moments[:parts], terms, ridge)
    scatter = (draws - draws.mean(0)) * (parts - 1) ** 0.5
    misfit = torch.cat([drift, torch.diag(drift.new_ones(size))])
    readout = torch.linalg.pinv(reading[:, : size + 1], hermitian=True) @ reading[:, size + 1 :]
    return {
        "drift": drift,
        "scatter": scatter if parts >= LEAST_STRETCHES else torch.full_like(scatter, torch.nan),
        "residual": misfit.T @ total[: terms + size, : terms + size] @ misfit / count,
        "readout": readout,
        "readout_residual": (power - (readout * reading[:, size + 1 :]).sum(0)).clamp_min(0) / count,
    }


def _pieces(fitted: Fitted, data: Excerpt) -> Iterator[tuple[Tensor, Tensor]]:
    """Batches of samples and inputs ``(B, T, ·)`` that hold each window once."""
    windows, span, segments = fitted.windows, fitted.lift.span, fitted.record.segments
    kept = sum(windows.count(len(segment) - span + 1) for segment in segments)
    room = max(1, PIECE_VALUES // max(64, span * len(fitted.channels.center)))
    most = max(1, min(kept // LEAST_STRETCHES // 2, max(room, 4 * windows.width) // windows.stride))

    def cut(segment: Segment) -> Iterator[Segment]:
        count = windows.count(len(segment) - span + 1)
        for first in range(0, count, most):
            start = segment.offset + first * windows.stride
            yield segment.cut(start, start + (min(most, count - first) - 1) * windows.stride + windows.width + span - 1)

    for length, alike in groupby((p for group in data.groups() for segment in group for p in cut(segment)), len):
        while batch := list(islice(alike, max(1, min(256, room // length)))):
            yield torch.stack([part.values for part in batch]), torch.stack([part.inputs for part in batch])
