"""The methods of a model that tell of its generator and its modes."""

from typing import Any

from torch import Tensor

from .core import ModelCore


class Spectral(ModelCore):
    """The part of ``KoopmanModel`` that reports the spectrum."""

    @property
    def generator(self) -> Tensor:
        """L ``(N, N)``, with dΘ/dt = Θ L for the observables of ``dictionary``, at the mean input if there is one.

        In the discrete form, ``I + dt * L`` is the one-step operator.
        """
        operator = self._fitted.operator
        return self._result(operator.coefficients[: len(operator.basis)].clone())

    @property
    def eigenvalues(self) -> Tensor:
        """Complex ``(modes,)``, largest real part first. Directions that the data do not determine have none."""
        return self._result(self._fitted.spectrum.eigenvalues.clone())

    @property
    def eigenvalue_errors(self) -> Tensor:
        """Standard errors ``(modes, 2)`` of the real and imaginary parts; NaN if the record is too short."""
        return self._result(self._modes.eigenvalue_errors.clone())

    @property
    def frequencies(self) -> Tensor:
        """``(modes,)``, in cycles per unit time."""
        return self._result(self._modes.frequencies)

    @property
    def decay_times(self) -> Tensor:
        """``(modes,)``: the time in which a mode falls by e; inf if it does not decay."""
        return self._result(self._modes.decay_times)

    @property
    def damping_ratios(self) -> Tensor:
        """−Re λ / |λ| ``(modes,)``: 0 for a steady mode, 1 for a pure decay, negative for growth."""
        return self._result(self._modes.damping_ratios)

    @property
    def modes(self) -> Tensor:
        """Koopman modes, complex ``(modes, d)``: ``eigenfunctions(x) @ modes`` is x, if the dictionary holds it."""
        return self._samples(self._modes.shapes.clone())

    @property
    def mode_errors(self) -> Tensor:
        """The paper's relative error ``(modes,)`` of φ(y(t)) against φ(y(0)) exp(λt). Any noise raises it."""
        return self._result(self._modes.errors.clone())

    @property
    def mode_residuals(self) -> Tensor:
        """‖(D + λG)w‖ / ‖Gw‖ ``(modes,)``, per unit time: the misfit of a mode with the noise averaged out."""
        return self._result(self._modes.residuals)

    @property
    def residual_bounds(self) -> Tensor:
        """The weak residual ``(modes,)`` with measurement noise cancelled, per unit time.

        Where the record samples an invariant measure, the true spectrum has a point so near to each eigenvalue.
        """
        return self._result(self._modes.bounds.of_modes.clone())

    @property
    def trusted(self) -> Tensor:
        """Booleans ``(modes,)``: whether the record bears each mode out, its growth or damping included."""
        return self._modes.trusted.to(self._like.device, copy=True)

    @property
    def kept(self) -> Tensor:
        """Booleans ``(modes,)``: the modes that pass the mode filter, which only ``modal`` forecasts use."""
        return self._fitted.kept.to(self._like.device, copy=True)

    def pseudospectrum(self, z: Any) -> Tensor:
        """The least residual that any observable leaves at each complex rate ``z``: real, and shaped like ``z``."""
        return self._result(self._modes.pseudospectrum(z))

    def eigenfunctions(self, x: Any) -> Tensor:
        """Complex ``(..., modes)`` at states ``(..., d)``. Each has unit mean square over the windowed data."""
        f = self._fitted
        z, leading = self._states(x, "x")
        values = (f.lift.observables(z) @ f.operator.basis).to(f.spectrum.vectors.dtype) @ f.spectrum.vectors
        return self._result(values.reshape(*leading, -1))

    def mode_table(self) -> list[dict[str, Any]]:
        """One row for each eigenvalue, the trusted and principal first. ``index`` is its place in ``eigenvalues``.

        ``amplitude`` is the mode's part of the signal, relative to its spread.
        """
        return self._modes.table()
