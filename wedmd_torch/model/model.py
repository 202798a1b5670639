"""The fitted model as users see it."""

import copy
import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self, cast

import torch
from torch import Tensor, nn

from ..data.arguments import by_name, is_list_of_arrays
from ..data.checks import FitWarning, as_tensor, count, double_device, fraction, positive, to_double
from ..data.sample_form import SampleForm
from ..forecasters.average import Average
from ..forecasters.base import Forecaster, Request
from ..forecasters.exported import LinearForecaster, linear_module
from ..forecasters.fitted import Fitted
from ..forecasters.flow import Flow, StateTracker
from ..forecasters.realisation import Realisation, StateSpace
from ..forecasters.short_start import least_samples
from . import description, requests
from .equations import equations
from .intervals import interval_offsets
from .modes import ModeReport
from .paths import sample_paths
from .scoring import forecast_error
from .storage import file as storage
from .storage.conversion import flattened, moved, restored
from .storage.migrations import migrated_state
from .storage.schema import VERSION


class Interval(NamedTuple):
    """A forecast and the ends of its interval, each shaped as ``forecast`` returns it."""

    mean: Any
    lower: Any
    upper: Any


@dataclass
class About:
    """How the data were given and what the fit reported. ``epoch`` dates time 0, in nanoseconds since 1970."""

    names: list[str]
    input_names: list[str]
    batched: bool
    dtype: str
    epoch: int | None
    summary: dict[str, Any]
    metadata: dict[str, Any] = field(default_factory=dict)
    form: SampleForm = field(default_factory=SampleForm)


class KoopmanModel(nn.Module):
    """A fitted generator and its forecaster. Made by ``fit``, ``StreamingFit``, ``load`` or training.

    Results are tensors in the user's units, with the dtype and device of the data; ``to`` changes both. Inside,
    the model computes in float64. Rates are per unit of the time that ``dt`` or ``t`` were given in.

    If the model uses delays, its state is the window of the last ``delays + 1`` samples: wherever a method takes
    states ``(..., d)``, it then takes ``(..., delays + 1, d)``.

    Samples that are complex, or have a shape of their own, stand for ``(d,)`` in states, forecasts, drifts and modes.
    Elsewhere d counts their real entries, which ``names`` lists.

    Attributes:
        dictionary: the model's own float64 copy of the dictionary.
        names, input_names: of the channels and of the control inputs.
        summary: ``choices``, ``validation`` (None if there was none), ``notes`` and ``warnings``.
        metadata: a dict for your own use, saved with the model. It must hold only what JSON can.
    """

    def __init__(self, fitted: Fitted, about: About, device: torch.device) -> None:
        super().__init__()
        self.dictionary = fitted.lift.dictionary
        self._batched, self._epoch, self._form = about.batched, about.epoch, about.form
        self.names, self.input_names = about.names, about.input_names
        self.summary, self.metadata = about.summary, about.metadata
        dtype = getattr(torch, about.dtype) if double_device(device) == device else torch.float32
        self._settle(fitted, torch.empty(0, dtype=dtype, device=device))

    @property
    def dt(self) -> float:
        """The sampling step of the fit."""
        return self._fitted.record.dt

    @property
    def spans(self) -> list[tuple[float, float]]:
        """The first and last time of each trajectory, as far as the model keeps it."""
        record = self._fitted.record
        pairs = zip(record.starts, record.trajectories(), strict=True)
        return [(start + parts[0].offset * self.dt, start + (parts[-1].end - 1) * self.dt) for start, parts in pairs]

    @property
    def delays(self) -> int:
        """How many samples before the present one belong to the state."""
        return self._fitted.lift.span - 1

    @property
    def forecaster(self) -> str:
        """The name of the forecaster, such as ``"modal"``, ``"linear"`` or ``"flow"``."""
        return self._fitted.settings.forecaster.name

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

    @property
    def measurement_noise(self) -> Tensor:
        """The estimated standard deviation ``(d,)`` of white measurement noise."""
        return self._result(self._average.measurement_variance.sqrt())

    def pseudospectrum(self, z: Any) -> Tensor:
        """The least residual that any observable leaves at each complex rate ``z``: real, and shaped like ``z``."""
        return self._result(self._modes.pseudospectrum(z))

    def eigenfunctions(self, x: Any) -> Tensor:
        """Complex ``(..., modes)`` at states ``(..., d)``. Each has unit mean square over the windowed data."""
        f = self._fitted
        z, leading = self._states(x, "x")
        values = (f.lift.observables(z) @ f.operator.basis).to(f.spectrum.vectors.dtype) @ f.spectrum.vectors
        return self._result(values.reshape(*leading, -1))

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

    def mode_table(self) -> list[dict[str, Any]]:
        """One row for each eigenvalue, the trusted and principal first. ``index`` is its place in ``eigenvalues``.

        ``amplitude`` is the mode's part of the signal, relative to its spread.
        """
        return self._modes.table()

    def forecast(
        self,
        times: Any,
        *,
        u: Any = None,
        history: Any = None,
        history_times: Any = None,
        history_u: Any = None,
    ) -> Any:
        """The record on its own clock: denoised inside, continued after. Returns ``(len(times), d)``.

        Several trajectories give a leading B; a list of one vector of times for each gives a list. The result is
        differentiable in ``u``, ``history`` and ``history_u``.

        Args:
            times: any times, in any order.
            u: the control inputs at ``times``, ``(len(times), m)``. Needed for times after the last sample.
            history: fresh samples, in any form that ``fit`` takes, to use in place of the fitted record. They may be
                fewer than ``delays + 1``, down to about the order of the model; intervals are then wider.
            history_times: their times. By default 0, dt, 2 dt, ….
            history_u: their control inputs.
        """
        asked, batched = self._requests(times, u, history, history_times, history_u)
        return self._gathered([self._forecast(request) for request in asked], times, batched)

    def forecast_interval(
        self,
        times: Any,
        level: float = 0.9,
        *,
        measurement_noise: bool = True,
        u: Any = None,
        history: Any = None,
        history_times: Any = None,
        history_u: Any = None,
    ) -> Interval:
        """``forecast`` with pointwise intervals that hold a future measurement with probability ``level``.

        They include parameter, state and process noise. With ``measurement_noise=False`` they are for the true
        signal. An end is infinite where too many paths of the fitted dynamics escape.
        """
        level = fraction("level", level)
        asked, batched = self._requests(times, u, history, history_times, history_u)
        parts = []
        for request in asked:
            mean = self._forecast(request)
            if not self._can_start(request):
                parts.append((mean, mean, mean))
                continue
            below, above = interval_offsets(self._average, request, level, measurement_noise)
            parts.append((mean, mean - below, mean + above))
        return Interval(*(self._gathered(list(column), times, batched) for column in zip(*parts, strict=True)))

    def score(self, y: Any, *, t: Any = None, u: Any = None, horizon: float | None = None) -> float:
        """The error of forecasts within fresh samples, as in validation: relative to their spread, so 0 is perfect.

        Args:
            y, t, u: samples, their times and their inputs, in any form that ``fit`` takes. No refit is made.
            horizon: how far each forecast looks, in time units. By default as far as was validated; at most half of
                the samples.
        """
        validated = self.summary["validation"]
        horizon = positive("horizon", horizon) if horizon is not None else validated and validated["horizon"]
        record, _ = requests.history_record(
            self._fitted, self.names, self._epoch, self._form, y, t, self._inputs(u), "y"
        )
        with torch.no_grad():
            return forecast_error(self._average, record, horizon)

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
        requests.announce_divergence(f, values, f.channels.decode(windows))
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
        requests.announce_divergence(f, values, to_double(as_tensor("x0", self._flat("x0", x0)), z.device))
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

    def describe(self) -> str:
        """What was chosen, how well it validated, and any notes and warnings."""
        return description.describe(self.summary)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model, with the samples that it keeps, to one safetensors file. ``load`` reads it."""
        storage.write(path, self._fitted, vars(self._about()))

    def train(self, mode: bool = True) -> Self:
        """Set ``training`` alone: with dropout or batch statistics, the dictionary would not be the fitted one."""
        self.training = mode
        return self

    def __str__(self) -> str:
        return f"{self.describe()}\n{description.leading_modes(self.mode_table())}"

    def extra_repr(self) -> str:
        return self.describe()

    def get_extra_state(self) -> dict[str, Any]:
        return {"version": VERSION, "stored": flattened(self._fitted, copy.deepcopy(vars(self._about())))}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        fitted, about = restored(migrated_state(state), self.dictionary)
        KoopmanModel.__init__(self, fitted, About(**about), self._like.device)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # Casting the fit itself would round it, and would drop the imaginary parts of complex tensors.
        try:
            like = fn(self._like)
        except TypeError:  # A device without float64 gets float32 results.
            like = fn(self._like.float())
        self._settle(self._fitted, like)
        return self

    def _settle(self, fitted: Fitted, like: Tensor) -> None:
        """Give results like ``like``, and compute as near to it as float64 allows."""
        device = double_device(like.device)
        self._like = like
        self._fitted: Fitted = moved(fitted, device, self.dictionary.to(device))
        self._forecaster = Forecaster.of(self._fitted)
        self._average = Average(self._forecaster)
        self._engine, self._modes = self._forecaster.engine, ModeReport(self._forecaster)
        self._drifting = self._forecaster.own_flow() or Flow(self._engine)
        self._realised: Realisation | None = None

    def _about(self) -> About:
        dtype = "float64" if self._like.dtype == torch.float64 else "float32"
        return About(
            self.names, self.input_names, self._batched, dtype, self._epoch, self.summary, self.metadata, self._form
        )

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

    def _result(self, values: Tensor) -> Tensor:
        dtype = self._like.dtype
        if values.is_complex():
            dtype = torch.complex128 if dtype == torch.float64 else torch.complex64
        return values.to(dtype).to(self._like.device)

    def _samples(self, values: Tensor) -> Tensor:
        return self._result(self._form.shaped(values))

    def _flat(self, name: str, x: Any) -> Any:
        x = by_name(name, x, self.names)
        if self._form.is_plain:
            return x
        states = as_tensor(name, x, complex_too=True)
        return self._form.flat(name, states[None, None])[0, 0]

    def _in_channels(self) -> "KoopmanModel":
        """A view of this model whose samples are real vectors."""
        view = copy.copy(self)
        view._form = SampleForm()
        return view

    def _inputs(self, u: Any) -> Any:
        return by_name("u", u, self.input_names) if self.input_names else u

    def _states(self, x: Any, name: str) -> tuple[Tensor, torch.Size]:
        windows, leading = requests.state_windows(self._fitted, self._flat(name, x), name)
        return self._fitted.lift.embedding(windows)[:, -1], leading

    def _moving_states(self, x: Any, u: Any) -> tuple[Tensor, Tensor | None, torch.Size]:
        z, leading = self._states(x, "x")
        w = requests.constant_inputs(self._fitted, self._inputs(u), leading)
        return self._drifting.state(z, w), w, leading

    def _requests(self, times: Any, u: Any, history: Any, t: Any, past_u: Any) -> tuple[list[Request], bool]:
        record, batched = self._fitted.record, self._batched
        if history is not None:
            record, batched = requests.history_record(
                self._fitted, self.names, self._epoch, self._form, history, t, self._inputs(past_u)
            )
        elif t is not None or past_u is not None:
            raise ValueError("history_times and history_u describe history=, which was not given.")
        asked = requests.forecast_requests(self._fitted, record, times, self._inputs(u), self._epoch)
        for number, request in enumerate(asked):
            if history is not None and not self._can_start(request):
                raise ValueError(
                    f"This model needs {least_samples(self._fitted)} consecutive samples to start from, but trajectory "
                    f"{number} has at most {max(map(len, request.segments))}."
                )
        return asked, batched

    def _announce_weak_part(self, method: str) -> None:
        """Warn if ``method`` leaves out predictors to which the forecast owes most of its accuracy."""
        gain = (self.summary["validation"] or {}).get("predictor_gain", 1.0)
        if self._fitted.predictors and gain > 2:
            warnings.warn(
                f"{method} uses the Koopman model alone, whose held-out error is up to {gain:.2g} times that with its "
                "predictors. forecast(times, history=...) uses both.",
                FitWarning,
                stacklevel=3,
            )

    def _can_start(self, request: Request) -> bool:
        return request.has_state(self.delays + 1) or request.has_state(least_samples(self._fitted))

    def _forecast(self, request: Request) -> Tensor:
        channels = self._fitted.channels
        if not self._can_start(request):
            message = f"A trajectory lacks the {least_samples(self._fitted)} samples in a row that a start needs"
            warnings.warn(f"{message}, so its forecast is NaN.", FitWarning, stacklevel=4)
            return request.positions.new_full((len(request.positions), len(self.names)), torch.nan)
        values = channels.decode(self._average.along(request))
        extremes = [part for segment in request.segments for part in segment.values.double().aminmax(dim=0)]
        requests.announce_divergence(self._fitted, values, channels.decode(torch.stack(extremes)))
        return values

    def _gathered(self, parts: list[Tensor], times: Any, batched: bool) -> Any:
        if is_list_of_arrays(times):
            return [self._samples(part) for part in parts]
        return self._samples(torch.stack(parts) if batched else parts[0])


def load(
    path: str | os.PathLike[str], *, dictionary: nn.Module | None = None, device: torch.device | str = "cpu"
) -> KoopmanModel:
    """Open a model file. Nothing in it is executed or imported.

    Args:
        path: a file written by ``KoopmanModel.save``, ``wedmd fit`` or ``wedmd train``.
        dictionary: for a model with your own module (or your own encoder), that module built again. A copy of
            it gets the saved weights, and is checked to compute what the saved one did.
        device: where the model computes and answers. One without float64 gets float32 answers, computed on the CPU.
    """
    fitted, about = storage.read(path, dictionary)
    return KoopmanModel(fitted, About(**about), torch.device(device))
