"""The methods of a model that take exact states: its vector field, its paths and its linear system."""

import copy
from typing import Any, cast

import torch
from torch import Tensor

from ..data.checks import announce, as_tensor, count, double_device, positive, to_double
from ..forecasters.exported import LinearForecaster, linear_module
from ..forecasters.flow import StateTracker
from ..forecasters.realisation import Realisation, StateSpace
from . import requests
from .core import ModelCore
from .equations import equations
from .paths import sample_paths


class Dynamical(ModelCore):
    """The part of ``KoopmanModel`` that moves states."""

    @property
    def measurement_noise(self) -> Tensor:
        """The estimated standard deviation ``(d,)`` of white measurement noise."""
        return self._result(self._average.measurement_variance.sqrt())

    def drift(self, x: Any, u: Any = None) -> Tensor:
        """The drift ``(..., d)`` at states ``(..., d)``, under inputs ``u`` ``(..., m)`` (by default zero).

        For a map it is the change over one step, divided by ``dt``. A linear map that samples a flow gives that flow.
        """
        f, drift = self._drifting.fitted, self._drifting.engine.continuous_drift
        z, w, leading = self._moving_states(x, u)
        velocity = f.lift.regressors(z, w) @ (f.operator.drift if drift is None else drift)
        change = (self._flow.readout_jacobian(z, w) @ velocity[..., None])[..., 0] if self._embedded else velocity
        return self._samples(f.channels.decode_change(change).reshape(*leading, -1))

    def diffusion(self, x: Any) -> Tensor:
        """C Cᵀ ``(..., d, d)`` per unit time at states ``(..., d)``: positive semi-definite.

        It depends on the state only in a causal fit without delays. Without process noise it is near zero.
        """
        f = self._fitted
        z, w, leading = self._moving_states(x, None)
        covariance = self._drifting.engine.diffusion(z)
        if self._embedded:
            jacobian = self._flow.readout_jacobian(z, w)
            covariance = jacobian @ covariance @ jacobian.mT
        covariance = f.channels.decode_covariance(covariance)
        return self._result(covariance.reshape(*leading, *covariance.shape[-2:]).clone())

    def local_eigenvalues(self, x: Any, u: Any = None) -> Tensor:
        """Complex rates ``(..., n)`` at states ``(..., d)``, under inputs ``u`` ``(..., m)`` (by default zero).

        They are those of the Jacobian of the drift, largest real part first. A model that was trained with
        ``amplitude`` dynamics gives the rate of each latent at its amplitude there, in the order of the latents.
        """
        z, w, leading = self._moving_states(x, u)
        return self._result(self._drifting.local_eigenvalues(z, w).reshape(*leading, -1))

    def equations(self) -> list[str]:
        """The drift of each channel as text, in the user's names and units. It needs a polynomial dictionary.

        A map is written as ``x[k+1] = …``, with any delays; a linear one that samples a flow, as that flow.
        """
        return equations(self._drifting.engine, self.names, self.input_names)

    def simulate(self, x0: Any, times: Any, *, u: Any = None, history_u: Any = None) -> Tensor:
        """From exact states ``(..., d)`` at time 0 to ``(..., len(times), d)``, differentiable in them and in ``u``.

        On a stochastic system, ``flow`` gives the noise-free dynamics, and ``linear`` and ``modal`` give the
        conditional mean. ``u`` holds the inputs at ``times``: ``(len(times), m)``, or one such for each state.
        With delays, ``history_u`` ``([...,] delays, m)`` holds those at the samples before time 0.
        """
        f = self._fitted
        windows, leading = requests.state_windows(f, self._flat("x0", x0), "x0")
        at = requests.time_vector(f, times, None)
        forcing = requests.simulation_forcing(f, self._inputs(u), at, leading, self._inputs(history_u))
        if not self._average.simulates(forcing):
            self._announce_weak_part("simulate")
        values = self._average.simulate_decoded(windows, at, forcing)
        requests.announce_divergence(f, values, f.channels.decode(windows.flatten(0, 1))[None])
        return self._samples(values.reshape(*leading, *values.shape[1:]))

    def forward(self, x0: Any, times: Any, *, u: Any = None, history_u: Any = None) -> Tensor:
        """``simulate``."""
        return self.simulate(x0, times, u=u, history_u=history_u)

    @torch.no_grad()
    def sample_paths(
        self, x0: Any, times: Any, *, paths: int = 1, u: Any = None, seed: int = 0, history_u: Any = None
    ) -> Tensor:
        """Paths ``(paths, ..., len(times), d)`` of the fitted SDE from states ``(..., d)`` at time 0.

        ``times`` rise from 0 or later. The paths are free of measurement noise, and fixed by ``seed``.
        """
        f = self._fitted
        z, leading = self._states(x0, "x0")
        at, paths = requests.time_vector(f, times, None), count("paths", paths, 1)
        if float(at[0]) < 0 or float(at[-1]) <= 0 or not bool((at.diff() > 0).all()):
            raise ValueError("times must be strictly increasing, start at 0 or later, and end after 0.")
        forcing = requests.simulation_forcing(f, self._inputs(u), at, leading, self._inputs(history_u))
        self._announce_weak_part("sample_paths")
        z = self._drifting.state(z, None if forcing is None else forcing(at.new_zeros(1, 1))[:, 0])
        drawn = sample_paths(self._drifting.engine, self._flow, z, paths, at, forcing, count("seed", seed))
        values = f.channels.decode(drawn)
        starts = to_double(as_tensor("x0", self._flat("x0", x0)), z.device)
        requests.announce_divergence(f, values, starts.reshape(1, -1, values.shape[-1]))
        return self._samples(values.reshape(paths, *leading, *values.shape[1:]))

    def state_space(self, dt: float | None = None) -> StateSpace:
        """The linear model as ``A, B, C, D`` and bilinear ``N`` (or None), in the user's units.

        It is continuous, or sampled at ``dt`` with held inputs. Its state is ``lift``. If the model does not rest
        where its channels and inputs are zero, the last state is the constant 1.
        """
        self._announce_weak_part("state_space")
        matrices = self._realisation.matrices(None if dt is None else positive("dt", dt))
        return StateSpace._make(None if matrix is None else self._result(matrix) for matrix in matrices)

    def lift(self, x: Any, u: Any = None) -> Tensor:
        """The state ``(..., n)`` of ``state_space`` at states ``(..., d)``, differentiable in them.

        Its first coordinates are the channels, as far as the model holds them. With both delays and inputs, ``u``
        ``(..., delays + 1, m)`` holds the inputs at the samples of the window; with a feedthrough alone, ``(..., m)``.
        """
        f = self._fitted
        windows, leading = requests.state_windows(f, self._flat("x", x), "x")
        if self.delays and self.input_names:
            inputs = requests.past_inputs(f, self._inputs(u), "u", f.lift.span, leading)
        elif f.lift.ahead and f.windows.hold == "zero":
            if u is None:
                raise ValueError(
                    "This model's input shows in its channels at once, so its state needs that too: pass u=."
                )
            inputs = requests.past_inputs(f, as_tensor("u", self._inputs(u)).reshape(*leading, 1, -1), "u", 1, leading)
        else:
            inputs = windows.new_zeros(*windows.shape[:2], len(self.input_names))
        return self._result(self._realisation.lift(windows, inputs).reshape(*leading, -1))

    def linear_forecaster(self) -> LinearForecaster:
        """The ``linear`` forecaster as a module for ``torch.compile`` or ``torch.export``, on the model's device.

        It takes ``(x0, times)`` or, with inputs, ``(x0, times, u)``, and is float64 wherever the device has that.
        """
        lift, device = self._fitted.lift, self._like.device
        if self.delays or lift.coupling == "joint":
            raise ValueError(
                "linear_forecaster needs a model without delays, whose inputs are outside its dictionary. Fit with "
                "delays=0 and forecaster='linear', or use simulate."
            )
        self._announce_weak_part("linear_forecaster")
        module = copy.deepcopy(linear_module(self._engine))
        return module if double_device(device) == device else module.float().to(device)

    @property
    def _flow(self) -> StateTracker:
        return cast(StateTracker, self._drifting.tracker)

    @property
    def _realisation(self) -> Realisation:
        self._realised = self._realised or self._forecaster.realisation()
        return self._realised

    @property
    def _embedded(self) -> bool:
        return not self._fitted.lift.embedding.is_identity or self._forecaster.own_flow() is not None

    def _moving_states(self, x: Any, u: Any) -> tuple[Tensor, Tensor | None, torch.Size]:
        z, leading = self._states(x, "x")
        w = requests.constant_inputs(self._fitted, self._inputs(u), leading)
        return self._drifting.state(z, w), w, leading

    def _announce_weak_part(self, method: str) -> None:
        """Warn if ``method`` leaves out predictors to which the forecast owes most of its accuracy."""
        gain = (self.summary["validation"] or {}).get("predictor_gain", 1.0)
        if self._fitted.predictors and gain > 2:
            announce(
                f"{method} uses the Koopman model alone, whose held-out error is up to {gain:.2g} times that with its "
                "predictors. forecast(times, history=...) uses both."
            )
