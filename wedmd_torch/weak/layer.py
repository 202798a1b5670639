"""The weak form as a layer: samples in, G and D out."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from ..data.checks import as_tensor, fraction, one_of, positive, to_double
from ..data.interpolation import interpolate
from ..dictionaries import PolynomialDictionary
from .coupling import JointTerms, with_next
from .windows import FORMS, HOLDS, OVERLAP, TAU, Windows, whole_samples


class WeakKoopmanLayer(nn.Module):
    """Compute G = ∫ψ Θ(y) dt and D = ∫ψ′ Θ(y) dt for overlapping test functions ψ.

    The generator matrix satisfies ``D + G @ L ≈ 0``: see ``solve_generator``. The layer is differentiable in
    the samples and in the dictionary, keeps their device and dtype (half precision is raised to float32), and
    costs time and memory linear in T. It never reads a value back from the device, so it does not look for
    NaN: ``solve_generator`` does.

    Args:
        dictionary: any module from ``(..., d)`` to ``(..., N)``.
        support: the paper's r, the full width of a test function in time units. It is rounded down to an
            even number of steps or, in the discrete form, to a whole number. One step is EDMD.
        overlap: the paper's s in (0, 1). Larger values put the test functions closer together.
        tau: the paper's τ, the value of ψ one step inside its support. It sets the power p.
        instrument: for ``instrumented``, the duration that Z averages. By default half the support.
        gap: extra time between the instrument and the support. Set it to the correlation time of coloured
            measurement noise, or to the span of delay coordinates.
        form: ``"continuous"``, or ``"discrete"``, where ``I + dt * L`` is the one-step operator.
        hold: how inputs go between their samples: ``"zero"``, ``"linear"`` or ``"smooth"``. The layer does not
            look at values, so ``"auto"`` is ``"smooth"`` in the continuous form and ``"zero"`` in the discrete.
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
        form: str = "continuous",
        hold: str = "auto",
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
        self.form = "discrete" if one_of("form", form, ("auto", *FORMS)) == "discrete" else "continuous"
        usual = "zero" if self.form == "discrete" else "smooth"
        self.hold = usual if one_of("hold", hold, ("auto", *HOLDS)) == "auto" else hold

    def windows(self, dt: float, *, instrumented: bool = False) -> Windows:
        """The test functions at step ``dt``, with their widths in samples."""
        # The geometry of the windows must be constant in a compiled graph: another dt compiles another graph.
        if torch.compiler.is_compiling():
            support, step, overlap, tau = (_constant(x) for x in (self.support, dt, self.overlap, self.tau))
        else:
            support, step, overlap, tau = self.support, positive("dt", dt), self.overlap, self.tau
        windows = Windows.from_support(support, step, overlap, tau, self.form, self.hold)
        if not instrumented:
            return windows
        length = windows.steps // 2 if self.instrument is None else whole_samples(self.instrument, step)
        return replace(windows, instrument=max(1, length), gap=whole_samples(self.gap, step))

    def forward(self, y: Tensor, dt: float | None = None, *, t: Any = None, u: Any = None) -> tuple[Tensor, Tensor]:
        """Return G and D, each ``(..., K, N)``, of samples ``y`` ``(..., T, d)``.

        Give either the step ``dt``, or rising times ``t`` ``(T,)``. At uneven times ψ is integrated against a
        piecewise cubic through the lifted samples.

        With inputs ``u`` ``(..., T, m)``, G gains m columns, and L as many rows. In the discrete form with a hold
        other than ``"zero"``, m more follow, for the input at the end of a step. A polynomial dictionary of all
        those variables, the d channels first, has the inputs inside it: N then counts its terms without an input,
        and the others follow in G.
        """
        G, D, _ = self._integrals(y, dt, t, u, instrumented=False)
        return G, D

    def instrumented(
        self, y: Tensor, dt: float | None = None, *, t: Any = None, u: Any = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return G, D and the instrument Z, shaped like G, for the causal estimator.

        Row k of Z is the mean of Θ(y) over samples that end before window k begins. An input is its own instrument.
        The arguments are those of ``forward``; the windows begin later, to leave room for the first instrument.
        """
        return self._integrals(y, dt, t, u, instrumented=True)

    def _integrals(
        self, y: Tensor, dt: float | None, t: Any, u: Any, instrumented: bool
    ) -> tuple[Tensor, Tensor, Tensor]:
        if not isinstance(y, Tensor) or not y.is_floating_point():
            raise TypeError(f"y must be a real floating tensor, got {getattr(y, 'dtype', type(y).__name__)}.")
        if y.ndim < 2:
            raise ValueError(f"y must be shaped (..., T, d), got {tuple(y.shape)}. One channel is y[:, None].")
        if (dt is None) == (t is None):
            raise ValueError("Give exactly one of dt (the sampling step) and t (the sample times).")
        if t is not None and (self.form == "discrete" or (u is not None and self.hold != "smooth")):
            raise ValueError("The discrete form and held inputs need even steps. Give dt in place of t.")
        even, step = (_unchanged, dt) if dt is not None else _resampler(t, y.shape[-2])
        windows = self.windows(step, instrumented=instrumented)
        if t is not None and instrumented:
            windows = replace(windows, gap=windows.gap + 4)  # Interpolation shares noise between neighbours.
        if u is None:
            G, D, *past = windows.integrate(even(self._lifted(y)))
            return G, D, past[0] if past else G
        w, joint = self._inputs(u, y), None
        if isinstance(self.dictionary, PolynomialDictionary) and self.dictionary.state_dim == y.shape[-1] + w.shape[-1]:
            joint = JointTerms(self.dictionary, y.shape[-1])

        def forced(states: Tensor, inputs: Tensor) -> Tensor:
            return inputs if joint is None else joint(states, inputs)[..., joint.unforced :]

        G, D, *past = windows.integrate(even(self._lifted(y) if joint is None else joint(y, w)[..., : joint.unforced]))
        pushed = windows.integrate_forced(lambda a, b: even(forced(y[..., a, :], w[..., b, :])), y.shape[-2])
        if past:
            earlier, present = windows.integrate(even(y))[2], windows.integrate(even(w))[0] / windows.mass
            past = [torch.cat([past[0], forced(earlier, present).to(G.dtype)], -1)]
        G = torch.cat([G, pushed.to(G.dtype)], -1)
        return G, D, past[0] if past else G

    def _lifted(self, y: Tensor) -> Tensor:
        lifted: Tensor = self.dictionary(y)
        if lifted.shape[:-1] != y.shape[:-1]:
            raise ValueError(
                f"The dictionary must map (..., d) to (..., N), but gave {tuple(lifted.shape)} for {tuple(y.shape)}."
            )
        return lifted

    def _inputs(self, u: Any, y: Tensor) -> Tensor:
        """The input terms, with the leading axes of ``y``."""
        w = as_tensor("u", u).to(y.dtype).to(y.device)
        w = w[..., None] if w.ndim == 1 or w.shape == y.shape[:-1] else w
        if w.ndim < 2 or w.shape[:-1] not in (y.shape[:-1], y.shape[-2:-1]):
            raise ValueError(
                f"u must have one row for each sample: give it the shape {(*y.shape[:-1], 'm')}, or "
                f"({y.shape[-2]}, 'm') for all trajectories; got {tuple(w.shape)}.".replace("'", "")
            )
        w = w.expand(*y.shape[:-1], -1)
        return with_next(w, w) if self.form == "discrete" and self.hold != "zero" else w

    def extra_repr(self) -> str:
        return f"support={self.support:g}, overlap={self.overlap:g}, form={self.form}"


def _unchanged(signal: Tensor) -> Tensor:
    return signal


def _resampler(t: Any, samples: int) -> tuple[Callable[[Tensor], Tensor], float]:
    """The map from signals at the times ``t`` to as many even samples, and their step."""
    times = to_double(as_tensor("t", t).detach())
    if times.shape != (samples,) or samples < 2:
        raise ValueError(f"t must be shaped ({samples},), one time a sample; got {tuple(times.shape)}.")
    if not bool((times.diff() > 0).all() & times.isfinite().all()):
        raise ValueError("t must be finite and strictly increasing.")
    times = times - times[0]
    step = float(times[-1]) / (samples - 1)
    grid = step * torch.arange(samples, dtype=times.dtype, device=times.device)
    return lambda signal: interpolate(times, signal, grid), step


def _constant(value: float) -> float:
    from torch.fx.experimental.symbolic_shapes import guard_scalar  # Slow to import, and loaded when compiling.

    return float(guard_scalar(value))
