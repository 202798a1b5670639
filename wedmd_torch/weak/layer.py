"""The weak form as a layer: samples in, G and D out."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from ..data.checks import as_tensor, fraction, positive, to_double
from ..data.interpolation import interpolate
from .windows import OVERLAP, TAU, Windows, whole_samples


class WeakKoopmanLayer(nn.Module):
    """Compute G = ∫ψ Θ(y) dt and D = ∫ψ′ Θ(y) dt for overlapping test functions ψ.

    The generator matrix satisfies ``D + G @ L ≈ 0``: see ``solve_generator``. The layer is differentiable in
    the samples and in the dictionary, keeps their device and dtype (half precision is raised to float32), and
    costs time and memory linear in T. It never reads a value back from the device, so it does not look for
    NaN: ``solve_generator`` does.

    Args:
        dictionary: any module from ``(..., d)`` to ``(..., N)``.
        support: the paper's r, the full width of a test function in time units. It is rounded down to an
            even number of steps.
        overlap: the paper's s in (0, 1). Larger values put the test functions closer together.
        tau: the paper's τ, the value of ψ one step inside its support. It sets the power p.
        instrument: for ``instrumented``, the duration that Z averages. By default half the support.
        gap: extra time between the instrument and the support. Set it to the correlation time of coloured
            measurement noise, or to the span of delay coordinates.
    """

    def __init__(
        self,
        dictionary: nn.Module,
        support: float,
        overlap: float = OVERLAP,
        *,
        tau: float = TAU,
        instrument: float | None = None,
        gap: float = 0.0,
    ) -> None:
        super().__init__()
        if not callable(dictionary):
            raise TypeError(f"dictionary must be a module from (..., d) to (..., N), got {dictionary!r}.")
        self.dictionary = dictionary
        self.support = positive("support", support)
        self.overlap = fraction("overlap", overlap)
        self.tau = fraction("tau", tau)
        self.instrument = None if instrument is None else positive("instrument", instrument)
        self.gap = positive("gap", gap, zero=True)

    def windows(self, dt: float, *, instrumented: bool = False) -> Windows:
        """The test functions at step ``dt``, with their widths in samples."""
        # The geometry of the windows must be constant in a compiled graph: another dt compiles another graph.
        step = _constant(dt) if torch.compiler.is_compiling() else positive("dt", dt)
        windows = Windows.from_support(self.support, step, self.overlap, self.tau)
        if not instrumented:
            return windows
        length = windows.half_width if self.instrument is None else whole_samples(self.instrument, step)
        return replace(windows, instrument=max(1, length), gap=whole_samples(self.gap, step))

    def forward(self, y: Tensor, dt: float | None = None, *, t: Any = None) -> tuple[Tensor, Tensor]:
        """Return G and D, each ``(..., K, N)``, of samples ``y`` ``(..., T, d)``.

        Give either the step ``dt``, or rising times ``t`` ``(T,)``. At uneven times ψ is integrated against a
        piecewise cubic through the lifted samples.
        """
        lifted, step = self._lift(y, dt, t)
        G, D = self.windows(step).integrate(lifted)
        return G, D

    def instrumented(self, y: Tensor, dt: float | None = None, *, t: Any = None) -> tuple[Tensor, Tensor, Tensor]:
        """Return G, D and the instrument Z, each ``(..., K, N)``, for the causal estimator.

        Row k of Z is the mean of Θ(y) over samples that end before window k begins. The arguments are those
        of ``forward``; the windows begin later, to leave room for the first instrument.
        """
        lifted, step = self._lift(y, dt, t)
        windows = self.windows(step, instrumented=True)
        if t is not None:
            windows = replace(windows, gap=windows.gap + 4)  # Interpolation shares noise between neighbours.
        G, D, Z = windows.integrate(lifted)
        return G, D, Z

    def _lift(self, y: Tensor, dt: float | None, t: Any) -> tuple[Tensor, float]:
        if not isinstance(y, Tensor) or not y.is_floating_point():
            raise TypeError(f"y must be a real floating tensor, got {getattr(y, 'dtype', type(y).__name__)}.")
        if y.ndim < 2:
            raise ValueError(f"y must be shaped (..., T, d), got {tuple(y.shape)}. One channel is y[:, None].")
        if (dt is None) == (t is None):
            raise ValueError("Give exactly one of dt (the sampling step) and t (the sample times).")
        lifted = self.dictionary(y)
        if lifted.shape[:-1] != y.shape[:-1]:
            raise ValueError(
                f"The dictionary must map (..., d) to (..., N), but gave {tuple(lifted.shape)} for {tuple(y.shape)}."
            )
        if dt is not None:
            return lifted, dt
        times = to_double(as_tensor("t", t).detach())
        if times.shape != y.shape[-2:-1] or len(times) < 2:
            raise ValueError(f"t must be shaped ({y.shape[-2]},), one time a sample; got {tuple(times.shape)}.")
        if not bool((times.diff() > 0).all() & times.isfinite().all()):
            raise ValueError("t must be finite and strictly increasing.")
        times = times - times[0]
        step = float(times[-1]) / (len(times) - 1)
        grid = step * torch.arange(len(times), dtype=times.dtype, device=times.device)
        return interpolate(times, lifted, grid), step

    def extra_repr(self) -> str:
        return f"support={self.support:g}, overlap={self.overlap:g}"


def _constant(value: float) -> float:
    from torch.fx.experimental.symbolic_shapes import guard_scalar  # Slow to import, and loaded when compiling.

    return float(guard_scalar(value))
