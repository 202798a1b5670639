"""Delay coordinates: a window of recent samples, projected on a few directions."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .channels import signed

STACKED_ROWS = 4096


@dataclass(frozen=True)
class Embedding:
    """``z = [means of the last taps blocks of spacing samples] @ projection``. The default is ``z = v``.

    ``projection`` is ``(taps * c, n)``, or None to keep the whole stack. The stack is ordered by time, oldest
    first, and then by channel.
    """

    taps: int = 1
    spacing: int = 1
    projection: Tensor | None = None

    @classmethod
    def principal(
        cls, signals: list[Tensor], taps: int, spacing: int = 1, *, detrend: bool = False
    ) -> tuple["Embedding", Tensor]:
        """The SVD directions of the windows in ``signals`` (each ``(T, c)``), and the spread along each.

        With ``detrend`` each window first loses its own straight line, so that no slow drift reaches z.
        """
        whole = cls(taps, spacing)
        signals = [signal for signal in signals if len(signal) >= whole.span]
        step = max(1, sum(map(len, signals)) // STACKED_ROWS) | 1
        windows = torch.cat([whole.stack(signal)[::step] for signal in signals])
        if detrend:
            ramp = torch.linspace(-1, 1, taps, dtype=windows.dtype, device=windows.device)
            lines = torch.linalg.qr(torch.stack([torch.ones_like(ramp), ramp], 1)).Q
            windows = windows - lines @ (lines.T @ windows)
        rows = windows.flatten(1)
        rows = rows - rows.mean(0)
        power, directions = torch.linalg.eigh(rows.T @ rows / (len(rows) * taps))
        spread = power.flip(0).clamp_min(0).sqrt()
        rank = max(1, int((spread > 1e-6 * spread[0]).sum()))
        return cls(taps, spacing, signed(directions.flip(1)[:, :rank]) / taps**0.5), spread[:rank]

    @property
    def span(self) -> int:
        """Samples that one state is made of."""
        return self.taps * self.spacing

    @property
    def is_identity(self) -> bool:
        """Whether z is v itself."""
        return self.span == 1 and self.projection is None

    def size(self, channels: int) -> int:
        """The number of coordinates n, for ``channels`` channels."""
        return self.taps * channels if self.projection is None else self.projection.shape[1]

    def leading(self, rank: int) -> "Embedding":
        """Only the first ``rank`` directions."""
        return self if self.projection is None else replace(self, projection=self.projection[:, :rank])

    def is_cut_from(self, other: "Embedding") -> bool:
        """Whether this is ``other.leading`` of some rank."""
        own, whole = self.projection, other.projection
        if own is None or whole is None or self.spacing != other.spacing:
            return False
        return torch.equal(own, whole[:, : own.shape[1]])

    def stack(self, v: Tensor) -> Tensor:
        """``(..., T, c)`` to a view ``(..., T − span + 1, taps, c)``."""
        if self.spacing > 1:
            sums = torch.nn.functional.pad(v, (0, 0, 1, 0)).cumsum(-2)
            v = (sums[..., self.spacing :, :] - sums[..., : -self.spacing, :]) / self.spacing
        return v.unfold(-2, self.span - self.spacing + 1, 1)[..., :: self.spacing].mT

    def __call__(self, v: Tensor) -> Tensor:
        """``(..., T, c)`` to ``(..., T − span + 1, n)``: row i is the state at sample ``i + span − 1``."""
        if self.is_identity:
            return v
        stack = self.stack(v)
        if self.projection is None:
            return stack.flatten(-2)
        rows = max(1, (1 << 18) // max(1, len(self.projection)))
        return torch.cat([part.flatten(-2) @ self.projection for part in stack.split(rows, -3)], -2)
