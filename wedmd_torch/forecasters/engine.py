"""What every forecaster may ask of a fit: its noise and its sampling error, computed when first needed."""

import math
from functools import cached_property

import torch
from torch import Tensor

from ..dictionaries import PolynomialDictionary
from ..estimation import jackknife
from ..estimation.diffusion import Diffusion, fit_diffusion
from ..estimation.lift import Lift
from ..estimation.noise import Noise, Roughness
from ..estimation.operator import Operator
from .fitted import Fitted
from .propagation import step_logarithm


class Engine:
    """Statistics of ``fitted``, in working units unless said. Nothing here checks its arguments."""

    def __init__(self, fitted: Fitted) -> None:
        self.fitted = fitted

    @property
    def readout(self) -> Tensor:
        """``(r, c)``: the channels from the coordinates s, at the mean input."""
        operator = self.fitted.operator
        return operator.projector @ operator.readout[: len(operator.basis)]

    @property
    def input_map(self) -> tuple[Tensor, Tensor]:
        """``center`` and ``encoder``, such that the working inputs are ``(u − center) @ encoder``."""
        inputs, like = self.fitted.input_channels, self.fitted.channels.center
        if inputs is not None and inputs.encoder is not None:
            return inputs.center, inputs.encoder
        size = 0 if inputs is None else len(inputs.center)
        return like.new_zeros(size), torch.diag(like.new_ones(size))

    @cached_property
    def continuous_drift(self) -> Tensor | None:
        """``(F, n)``: the drift of a flow that has the fitted steps under constant inputs; None if none is known.

        A discrete fit has one if it is linear, and its multipliers are neither zero nor negative.
        """
        lift, operator, windows = self.fitted.lift, self.fitted.operator, self.fitted.windows
        if not windows.is_discrete:
            return operator.drift
        found = step_logarithm(operator.coefficients, windows.dt) if lift.is_affine and not lift.bilinear else None
        # The terms are 1, z_n, …, z_1.
        return None if found is None or found.is_complex() else found[:, 1 : len(operator.basis)].flip(-1)

    @cached_property
    def jackknifed(self) -> Operator:
        """Operators that scatter as the weak estimates of repeated experiments would."""
        f = self.fitted
        return jackknife.replicates(f.record, f.lift, f.windows, f.operator, f.fitted_windows)

    @cached_property
    def replicates(self) -> Operator:
        """Operators whose forecasts scatter as those of repeated experiments would."""
        f = self.fitted
        if f.drift_scatter is None:
            return self.jackknifed
        return f.operator.repeated(len(f.drift_scatter)).with_drift(f.operator.drift + f.drift_scatter, f.lift)

    @cached_property
    def noise(self) -> Noise:
        """The noise of the state z."""
        f = self.fitted
        roughness = Roughness.around(f.record, f.lift, f.windows, f.operator.drift)
        return Noise.separate(roughness, f.operator.state_residual, f.windows, f.fitted_windows)

    @cached_property
    def measurement_variance(self) -> Tensor:
        """``(d,)``, in the user's units."""
        f = self.fitted
        if f.lift.embedding.is_identity:
            covariance = self.noise.measurement
        else:
            covariance = Roughness.of_record(f.record, Lift(f.lift.dictionary)).covariance
            if f.windows.is_discrete:
                # The channels of a map are rough by themselves, but no noisier than its error over one step.
                share = (self._step_error() / covariance.diagonal()).nan_to_num(1.0).clamp_max(1).sqrt()
                covariance = covariance * share * share[:, None]
        return f.channels.decode_variance(covariance).clamp_min(0) + f.channels.unexplained

    def _step_error(self) -> Tensor:
        """The mean square ``(c,)`` by which a step of the discrete drift misses the next sample."""
        lift, operator, record = self.fitted.lift, self.fitted.operator, self.fitted.record
        misses = []
        for v, z, w in (lift.of(s) for s in record.latest(1 << 14, 2 * lift.span).segments if len(s) > lift.span):
            moved = z[:-1] + record.dt * lift.regressors(z[:-1], w[:-1]) @ operator.drift
            misses.append(v[1:] - lift.regressors(moved, w[1:]) @ operator.readout)
        return torch.cat(misses).square().mean(0)

    @cached_property
    def diffusion(self) -> Diffusion:
        f = self.fitted
        return fit_diffusion(f.record, f.lift, f.windows, f.operator, self.noise)

    def in_channels(self, variances: Tensor) -> Tensor:
        """Variances ``(..., c)`` of independent working channels as ``(..., d)``, in the user's units."""
        decoder = self.fitted.channels.decoder
        return variances if decoder is None else variances @ decoder.square()

    @property
    def is_stochastic(self) -> bool:
        """Whether the channels were fitted as the state of an SDE."""
        f = self.fitted
        return (
            f.windows.instrument > 0 and f.lift.span == 1 and math.isinf(f.settings.memory) and f.settings.process_noise
        )

    @property
    def is_polynomial_sde(self) -> bool:
        """Whether that SDE has a polynomial drift, and so paths of the right distribution."""
        return self.is_stochastic and isinstance(self.fitted.lift.dictionary, PolynomialDictionary)
