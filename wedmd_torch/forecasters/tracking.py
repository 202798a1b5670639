"""Estimate a state from the recent samples, then move it on. A subclass says where that state lives.

Samples are first averaged in blocks, the nodes, so the cost follows the dynamics and not the sampling rate.
Shapes are those of ``dynamics``, and time 0 is the last sample.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Self

import torch
from torch import Tensor

from ..data.record import Record
from ..estimation.lift import Lift, Signals
from ..estimation.noise import Noise, Roughness
from ..estimation.operator import Operator
from ..weak import Windows
from .dynamics import Dynamics, times_each
from .filtering import Chain
from .fitted import Settings
from .forcing import STEP_ANGLE, Forcing, inputs_at
from .integrator import StepControl
from .stepping import Steps


@dataclass(frozen=True)
class Tracker(ABC):
    """A batch of B operators, ready to forecast.

    Attributes:
        measure_noise: gives ``noise``. A forecast that starts from one state does not need it.
        scale: ``(n,)``, the spread of each coordinate of the tracked state.
        rate: how fast that state moves, in radians per unit time.
        windows: those of the fit, which say how the state and the inputs go between samples.
    """

    lift: Lift
    operator: Operator
    settings: Settings
    measure_noise: Callable[[], Noise]
    scale: Tensor
    rate: float
    windows: Windows

    @classmethod
    def of(
        cls,
        lift: Lift,
        operator: Operator,
        settings: Settings,
        windows: Windows,
        record: Record,
        count: float,
    ) -> Self:
        """Measure the noise and the pace of ``record``, on which ``count`` windows gave the batch ``operator``."""

        def signals() -> list[Signals]:
            samples = (1 << 20) // (len(tracker.residual) * tracker.residual.shape[-1] + 4)
            return [lift.of(s) for s in record.latest(samples, lift.span + 40).segments if len(s) > lift.span]

        @cache
        def noise() -> Noise:
            paths = [(tracker.observe(z[None]), w) for _, z, w in signals()]
            return Noise.separate(
                Roughness.of_motion(paths, tracker.dynamics.field, windows), tracker.residual, windows, count
            )

        tracker = cls(lift, operator, settings, noise, operator.drift.new_zeros(()), 1.0, windows)
        found = signals()
        step = max(1, sum(len(signal.z) for signal in found) // 512) | 1
        x = tracker.observe(torch.cat([signal.z[::step] for signal in found])[None])
        w = torch.cat([signal.w[::step] for signal in found])
        scale, rates = tracker.pace(x, tracker.dynamics.field(x, w))
        rate = float(rates.nanmedian().nan_to_num(0.0))
        rate = min(max(rate, 1 / (len(record.longest) * record.dt)), math.pi / record.dt)
        return replace(tracker, scale=scale, rate=rate)

    @property
    def noise(self) -> Noise:
        """That of the tracked state, ``(B, n, n)``."""
        return self.measure_noise()

    @property
    def dt(self) -> float:
        """The sampling step."""
        return self.windows.dt

    def moving_by(self, coefficients: Tensor, terms: Callable[[Tensor, Tensor | None], Tensor] | None) -> Dynamics:
        """The dynamics of ``coefficients``, in the form of the fit."""
        lift = self.lift
        if not self.windows.is_discrete:
            return Dynamics(coefficients, terms, lift.bilinear)
        ramps = (self.operator.rates.shape[-2] - self.operator.basis.shape[-2]) // 2 * lift.ahead
        return Steps(
            coefficients,
            terms,
            lift.bilinear,
            self.dt,
            ramps if lift.span == 1 and not (ramps and self.windows.hold == "zero") else None,
        )

    @property
    def tracks_channels(self) -> bool:
        """Whether the tracked state is the channels themselves, so that ``decode`` misses nothing."""
        return False

    @property
    @abstractmethod
    def residual(self) -> Tensor:
        """The second moments ``(B, n, n)`` of the weak residual of the tracked state."""

    @cached_property
    @abstractmethod
    def dynamics(self) -> Dynamics:
        """How the tracked state moves."""

    @abstractmethod
    def pace(self, x: Tensor, velocity: Tensor) -> tuple[Tensor, Tensor]:
        """``scale``, and a ``rate`` for each operator, from tracked states and their velocities ``(B, T, n)``."""

    @abstractmethod
    def observe(self, z: Tensor, *, noisy: bool = True) -> Tensor:
        """States z ``(1, ..., n)`` as the tracked state, ``(B or 1, ..., ·)``."""

    @abstractmethod
    def decode(self, x: Tensor, w: Tensor | None) -> Tensor:
        """The tracked state as working channels."""

    @cached_property
    def _filter(self) -> tuple[Tensor, Tensor, float]:
        """A root of the measurement covariance, the process covariance in its units, and the memory in samples."""
        measurement = self.noise.measurement / self.scale / self.scale[:, None]
        identity = torch.eye(len(self.scale), dtype=self.scale.dtype, device=self.scale.device)
        level = measurement.diagonal(dim1=-2, dim2=-1).mean(-1)[:, None, None]
        # Differences cannot see the smooth noise of delay coordinates; it is about equal in all of them.
        shape = measurement if self.lift.span == 1 else level * identity * (self.scale.mean() / self.scale) ** 2
        root = self.scale[:, None] * torch.linalg.cholesky_ex(shape + (1e-6 * level + 1e-18) * identity).L
        process = identity.expand_as(root) * self.dt / min(max(self.settings.memory, self.dt / 8), 1e7 * self.dt) ** 2
        if self.settings.process_noise:
            inverse = torch.linalg.inv_ex(root).inverse
            process = process + inverse @ self.noise.process @ inverse.mT
        rates = torch.linalg.eigvalsh(process.nan_to_num(0.0, 0.0, 0.0))[:, len(self.scale) // 2]
        return root, process, float(rates.median().clamp_min(1e-300) * self.dt) ** -0.5

    @cached_property
    def _relative_noise(self) -> float:
        """Both noises over one radian of the motion, as a share of the state's spread."""
        variance = (self.noise.measurement + self.noise.process / self.rate).diagonal(dim1=-2, dim2=-1)
        return float((variance / self.scale.square()).nan_to_num(0.0).mean().sqrt())

    def block(self, samples: int) -> int:
        """Samples in a node, when ``samples`` are at hand."""
        if self.windows.is_stepped or samples < 16:
            return 1
        # The error of a block grows like the fourth power of its angle, and must stay well below the noise.
        angle = min(STEP_ANGLE, max(STEP_ANGLE / 8, self._relative_noise**0.25))
        return max(1, int(min(angle / (self.rate * self.dt), self._filter[2] / 3, samples / 8)))

    def reach(self, most_nodes: int = 2048) -> int:
        """How many of the latest states have a say in the last one."""
        # Process noise can only shorten the memory.
        if self.settings.memory < 0.3 * self.dt or (memory := self._filter[2]) < 0.3:
            return 1
        block = self.block(1 << 40)
        return block * min(most_nodes, max(32, math.ceil(8 * memory / block)))

    def nodes(self, z: Tensor) -> tuple[Tensor, Tensor, int]:
        """States ``([B,] O, T, n)`` as nodes ``(B, O, K, ·)``, with their times ``(1, K)`` and their block length."""
        block = self.block(z.shape[-2])
        count = z.shape[-2] // block
        nodes = self.observe(z.reshape(-1, *z.shape[-3:])[:, :, -count * block :]).unflatten(2, (count, block)).mean(3)
        if block > 1:
            # The mean of a block lies off its centre by the curvature, which the neighbours give.
            bend = nodes.diff(2, dim=2)
            first, last = 2 * bend[:, :, :1] - bend[:, :, 1:2], 2 * bend[:, :, -1:] - bend[:, :, -2:-1]
            nodes = nodes - torch.cat([first, bend, last], 2) * (1 - block**-2) / 24
        times = torch.arange(1 - count, 1, dtype=z.dtype, device=z.device) * block - (block - 1) / 2
        return nodes.expand(len(self.operator.drift), -1, -1, -1), self.dt * times[None], block

    def chain(
        self,
        nodes: Tensor,
        times: Tensor,
        block: int,
        around: Tensor,
        forcing: Forcing | None,
    ) -> tuple[Chain, Tensor]:
        """The filter for deviations from the path ``around``, and the root ``(B, n, n)`` that takes them to states."""
        root, process, _ = self._filter
        root, duration = root.mT / block**0.5, block * self.dt
        inverse = torch.linalg.inv_ex(root).inverse
        moved, jacobians = self.dynamics.linearised_step(
            around[:, :, :-1], times[:, :-1], duration, self.rate, forcing, self.scale
        )
        A = times_each(times_each(jacobians, root.mT).mT, inverse)
        misses = times_each(torch.cat([moved - around[:, :, 1:], nodes - around], 2), inverse)
        c, y = misses.tensor_split([moved.shape[2]], 2)
        return Chain(A, c, (process * (duration * block)).expand(len(A), -1, -1), y), root

    def smoothed(self, nodes: Tensor, times: Tensor, block: int, forcing: Forcing | None, passes: int) -> Tensor:
        """The most likely path through ``nodes``, after that many linearisations."""
        path = nodes
        for _ in range(passes if nodes.shape[2] > 1 and self.reach() > 1 else 0):
            chain, root = self.chain(nodes, times, block, path, forcing)
            better = path + times_each(chain.solve(), root)
            path = torch.where(better.isfinite().all((2, 3), keepdim=True), better, path)
        return path

    def start(self, z: Tensor, forcing: Forcing | None, *, careful: bool = True) -> tuple[Tensor, float]:
        """``state`` without its covariance."""
        if self.reach() == 1:
            return self.nodes(z[..., -1:, :])[0][:, :, 0], 0.0
        return self.state(z, forcing, careful=careful)[::2]

    def state(self, z: Tensor, forcing: Forcing | None, *, careful: bool = True) -> tuple[Tensor, Tensor, float]:
        """The last node's state ``(B, O, ·)`` given states ``([B,] O, T, n)``; its covariance; and its time."""
        nodes, times, block = self.nodes(z[..., -self.reach() :, :])
        now = -self.dt * (block - 1) / 2
        if nodes.shape[2] == 1:
            return nodes[:, :, 0], self.noise.measurement[:, None], now
        around = self.smoothed(nodes, times, block, forcing, int(careful and self.dynamics.terms is not None))
        chain, root = self.chain(nodes, times, block, around, forcing)
        shift, covariance = chain.last()
        return around[:, :, -1] + shift @ root, times_each(times_each(covariance, root).mT, root), now

    def forecast(
        self,
        x: Tensor,
        start: float,
        leads: Tensor,
        forcing: Forcing | None,
        control: StepControl | None = None,
    ) -> Tensor:
        """From states ``(B, O, ·)`` at time ``start`` to working channels ``(B, O, len(leads), c)``."""
        shifted = forcing and forcing.shifted(start)
        control = control or StepControl(tolerance=min(1e-5, max(2e-7, 2e-3 * self._relative_noise)))
        path = self.dynamics.advance(x, leads - start, shifted, self.rate, self.scale, control)
        return self.decode(path, inputs_at(forcing, leads[None]))

    def denoise(self, z: Tensor, forcing: Forcing | None, at: Tensor) -> Tensor:
        """Working channels ``(O, len(at), c)`` at times ``at`` ≤ 0 within states ``(O, T, n)``, for one operator."""
        nodes, times, block = self.nodes(z)
        path = self.smoothed(nodes, times, block, forcing, 1 if self.dynamics.terms is None else 2)
        if path.shape[2] == 1:
            return self.forecast(path[:, :, 0], float(times[0, 0]), at, forcing)[0]
        return self.decode(self.dynamics.between(times, path, forcing, at), inputs_at(forcing, at[None]))[0]
