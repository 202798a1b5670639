"""A linear model as the matrices A, B, C, D of control theory, with the fewest states that hold it.

Inside, rows are states, as everywhere in the package, and the units are working ones. Only ``matrices`` and ``lift``
speak the user's.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..data.checks import all_finite
from ..estimation.lift import map_regressors
from ..estimation.regression import RANK_TOLERANCE, regress, triangular_factor
from ..weak.coupling import with_inputs
from .engine import Engine
from .propagation import augmented, exponential, step_logarithm, with_ramps

MOST_STATES = 4096
SAMPLED_STATES = 4096
# A coordinate that the record lets differ from the others by less than this share of its spread is no state.
DEPENDENT = 1e-7
# The observables' coordinates have unit mean square. A combination that varies by less than this is their constant.
CONSTANT = 1e-5
# Earlier inputs add no state to those of the observables if they cancel from the channels up to this share.
CANCELLED = 1e-6
# A constant state within the model's error fades by this share in a step, so that Riccati solvers take it.
FADING = 1e-7


class StateSpace(NamedTuple):
    """x′ (or the next x) = A x + B u + Σ_j u_j N[j] x, and y = C x + D u, in the user's units.

    The shapes are ``(n, n)``, ``(n, m)``, ``(d, n)``, ``(d, m)``, and ``(m, n, n)`` or None.
    """

    A: Tensor
    B: Tensor
    C: Tensor
    D: Tensor
    N: Tensor | None


@dataclass(frozen=True)
class _System:
    """x′ = x A + u B + u_j x N_j + u̇ ``slope``, and y = x C + u D. With a ``step``, primes are difference quotients."""

    A: Tensor
    B: Tensor
    N: Tensor | None
    slope: Tensor
    C: Tensor
    D: Tensor
    step: float | None

    def without_slope(self) -> "_System":
        """The same system in the state x − u ``slope``."""
        return replace(self, B=self.B + self.slope @ self.A, D=self.D + self.slope @ self.C, slope=0 * self.slope)

    def flow(self) -> "_System | None":
        """The continuous system that has these steps, when the input goes in straight lines if there is a ``slope``."""
        if self.step is None:
            return self
        size, inputs, ramped = len(self.A), len(self.B), bool(self.slope.any())
        later = self.slope / self.step
        rows = torch.cat([self.A, self.B - later, later] if ramped else [self.A, self.B])
        found = step_logarithm(rows, self.step, inputs * ramped) if self.N is None else None
        if found is None or found.is_complex():
            return None
        A, B, later = found[:, :size].tensor_split([size, size + inputs])
        later = later if ramped else 0 * B
        return replace(self, A=A, B=B + later, slope=later * self.step, step=None)

    def sampled(self, dt: float) -> tuple[Tensor, Tensor, Tensor | None]:
        """The next state's A, B and N, under an input held for ``dt``. N is exact to first order in the input."""
        size, rates = len(self.A), augmented(torch.cat([self.A, self.B]))
        if self.step is not None:
            step = torch.diag(rates.new_ones(len(rates))) + self.step * rates
            whole = torch.linalg.matrix_power(step, round(dt / self.step))
            return whole[:size, :size], whole[size:, :size], None if self.N is None else self.step * self.N
        whole, N = exponential(dt * rates), self.N
        if N is not None:
            N = exponential(dt * (torch.block_diag(self.A, self.A) + pad(N, (size, 0, 0, size))))[:, :size, size:]
        return whole[:size, :size], whole[size:, :size], N


@dataclass(frozen=True)
class Realisation:
    """A linear ``system``, and its continuous ``flow`` if it has one, in the same state.

    Attributes:
        state: gives the state from windows of working channels and of inputs, ``(O, span, c)`` and ``(O, span, m)``.
        unit: ``(n,)``, what each coordinate of the state is multiplied by for the user.
        inputs: the linear map from the user's inputs to those of the system, whose outputs are the user's channels.
    """

    system: _System
    flow: _System | None
    state: Callable[[Tensor, Tensor], Tensor]
    unit: Tensor
    inputs: Tensor

    def lift(self, v: Tensor, u: Tensor) -> Tensor:
        """The states ``(O, n)`` of windows of working channels, and of the user's inputs."""
        return self.state(v, u @ self.inputs) * self.unit

    def matrices(self, dt: float | None) -> StateSpace:
        """The system in continuous time, or sampled at ``dt`` with held inputs."""
        own = self.system.step
        steps = 0.0 if dt is None or own is None else dt / own
        is_multiple = steps > 0 and abs(steps - round(steps)) < 1e-6 * steps and (self.system.N is None or steps < 1.5)
        system = self.system if is_multiple else self.flow
        if system is None:
            raise ValueError(
                "No continuous linear system has the steps of this model: it holds a dead time, a mode that alternates "
                f"or dies within a step, or a bilinear input. Ask for state_space(dt={own:g})."
            )
        A, B, N = (system.A, system.B, system.N) if dt is None else system.sampled(dt)
        scaled = self.unit / self.unit[:, None]
        C, D = system.C / self.unit[:, None], self.inputs @ system.D
        N = None if N is None else torch.einsum("ij,jkl->ilk", self.inputs, N * scaled)
        return StateSpace((A * scaled).T, (self.inputs @ B * self.unit).T, C.T, D.T, N)


def realise(engine: Engine) -> Realisation:
    """The realisation of the fitted operator. Its state is zero where the channels and the inputs are."""
    f, (center, encoder) = engine.fitted, engine.input_map
    lift, windows, channels = f.lift, f.windows, f.channels
    lagged = lift.span > 1 and len(center) > 0
    if lift.coupling == "joint" or (lift.bilinear and (lagged or lift.ahead)):
        raise ValueError(
            "This model's inputs enter nonlinearly, so it has no state space. Fit with coupling='additive'."
        )
    if lift.span * encoder.shape[1] > MOST_STATES:
        raise ValueError(
            f"The past inputs make more than {MOST_STATES} states. Fit with form='discrete' and few delays."
        )

    def extended(v: Tensor, u: Tensor) -> Tensor:
        """The observables' coordinates s, then the earlier inputs."""
        s = lift.observables(lift.embedding(v)[:, -1]) @ f.operator.basis
        return torch.cat([s, u[:, :-1].flatten(1)], 1)

    rest = -center @ encoder
    origin = extended(channels.encode(0 * channels.center).expand(1, lift.span, -1), rest.expand(1, lift.span, -1))[0]
    recorded = extended(*_recorded_windows(engine))
    mean, full = recorded.mean(0), _extended_system(engine)
    varying = _without_constant(recorded[:, : len(f.kept)])
    within = _absorbing(full, recorded - mean, varying, encoder.shape[1]) if lagged else varying
    rates = None
    if within is None:
        within = torch.block_diag(varying, torch.diag(mean.new_ones(len(mean) - len(varying))))
        rates = within.T @ full.A @ within
    inner = (recorded - mean) @ within
    forth, unit = _coordinates(inner, regress(inner, (recorded - mean) @ full.C), rates)
    forth = within @ forth
    back = regress((recorded - mean) @ forth, recorded - mean)
    # The point of the recorded states' plane that stands for the origin; around it the system is written.
    base = mean + (origin - mean) @ forth @ back
    A = full.A if full.N is None else full.A + torch.einsum("j,jkl->kl", rest, full.N)
    B = full.B if full.N is None else base @ full.N
    N = None if full.N is None else back @ full.N @ forth
    C, D = map(channels.decode_change, (back @ full.C, full.D))
    system = _System(back @ A @ forth, B @ forth, N, full.slope @ forth, C, D, full.step)
    drift, offset = base @ A + rest @ full.B, channels.decode(base @ full.C + rest @ full.D)
    fading = _fading(engine, origin @ A + rest @ full.B, offset, recorded)
    if constant := fading is not None:
        system = _with_constant(system, drift @ forth, offset, (fading or 0.0) / windows.dt)
    if channels.encoder is not None and not channels.principal and len(unit) >= channels.size:
        unit = unit * pad(channels.encoder.sum(0).reciprocal(), (0, len(unit) - channels.size), value=1.0)
    ramped = windows.hold != "zero" and system.step is not None
    flow = system.flow() if ramped else None
    shift = (flow or system).slope
    system = system.without_slope()
    flow = flow.without_slope() if flow else None if ramped else system.flow()

    def state(v: Tensor, u: Tensor) -> Tensor:
        x = (extended(v, u + rest) - origin) @ forth
        return pad(x, (0, int(constant)), value=1.0) - u[:, -1] @ shift

    # Under a held input, the steps of a ramped fit are those of its flow, and not the fitted ones.
    system = flow if ramped and flow else system
    return Realisation(system, flow, state, pad(unit, (0, int(constant)), value=1.0), encoder)


def _recorded_windows(engine: Engine) -> tuple[Tensor, Tensor]:
    """Windows ``(O, span, ·)`` of the channels and of the inputs, spread over the record."""
    record, span = engine.fitted.record, engine.fitted.lift.span
    step = max(1, record.samples // max(SAMPLED_STATES, 4 * span)) | 1
    parts = [
        torch.cat([part.values, part.inputs], 1).unfold(0, span, step).mT
        for part in record.segments
        if len(part) >= span
    ]
    values, inputs = torch.cat(parts).double().tensor_split([engine.fitted.channels.size], -1)
    return values, inputs


def _extended_system(engine: Engine) -> _System:
    """The operator as a system in the observables' coordinates and the earlier inputs."""
    f, inputs = engine.fitted, engine.input_map[1].shape[1]
    lift, dt, size = f.lift, f.windows.dt, len(f.kept)
    A, gain = f.operator.reduced(lift.bilinear).tensor_split([size])
    C, through = map_regressors(f.operator.projector, f.operator.readout, lift.bilinear).tensor_split([size])
    step, none = dt if f.windows.is_discrete else None, A.new_zeros(inputs, size)
    if inputs == 0 or lift.bilinear:
        return _System(A, none, gain.reshape(inputs, size, size) if inputs else None, none, C, none @ C, step)
    if lift.span == 1 and step is None:
        return _System(A, gain, None, none, C, through, None)
    # The input terms as a linear map of the inputs at the samples of a window, and at the next one.
    taps = (lift.span + 1) * inputs
    terms = lift.input_terms(torch.diag(A.new_ones(taps)).view(taps, -1, inputs))
    pushes = terms[:, 0] @ gain
    if step is None:
        whole = exponential(dt * with_ramps(torch.cat([A, gain])))[:, :size] / dt
        moved, held, ramp = whole.split([size, len(gain), len(gain)])
        rise = (terms[:, 1] - terms[:, 0]) @ ramp / dt * (f.windows.hold != "zero")
        A, pushes = moved - torch.diag(A.new_ones(size)) / dt, terms[:, 0] @ held + rise
    past = taps - 2 * inputs
    # The earlier inputs move down their line by one place at each step.
    line = torch.diag(A.new_ones(taps))
    rows = torch.cat([pad(A, (0, past)), torch.cat([pushes, (line[:, inputs:-inputs] - line[:, :past]) / dt], 1)])
    A, now, later = rows.split([size + past, inputs, inputs])
    C, D = torch.cat([C, (terms[:, 0] @ through)[:-inputs]]).split([size + past, inputs])
    return _System(A, now + later, None, later * dt, C, D, dt)


def _without_constant(recorded: Tensor) -> Tensor:
    """Orthonormal columns that span the ``recorded`` coordinates s, which have unit mean square, less any constant."""
    _, spreads, directions = torch.linalg.svd(triangular_factor(recorded - recorded.mean(0)))
    return directions[spreads > CONSTANT * len(recorded) ** 0.5].T


def _absorbing(system: _System, recorded: Tensor, varying: Tensor, inputs: int) -> Tensor | None:
    """Columns that add the earlier inputs to the ``varying`` coordinates of s, so that those move by themselves.

    None unless they also give the channels on the centred ``recorded`` states, which a dead time prevents.
    """
    assert system.step is not None
    size = len(varying)
    identity, (own, gain) = torch.diag(recorded.new_ones(size)), system.A[:, :size].tensor_split([size])
    backwards, blocks = torch.linalg.inv_ex(identity + system.step * own).inverse, [0 * gain[:inputs]]
    for push in gain.split(inputs):
        blocks.append((system.step * push + blocks[-1]) @ backwards)
    within = torch.cat([identity, *blocks[1:]]) @ varying
    inner, channels = recorded @ within, recorded @ system.C
    if not all_finite(inner):
        return None
    missed = channels - inner @ regress(inner, channels)
    return within if bool((missed.norm(dim=0) <= CANCELLED * channels.norm(dim=0)).all()) else None


def _coordinates(recorded: Tensor, C: Tensor, A: Tensor | None) -> tuple[Tensor, Tensor]:
    """Columns that give the states, of unit spread on the centred ``recorded`` ones, and their units.

    The channels ``C`` come first. Then comes all that the record tells from them; or, given the rates ``A``, only their
    rates of change and the rates of those, which leaves out what the channels never feel.
    """
    metric = triangular_factor(recorded) / len(recorded) ** 0.5
    _, spreads, directions = torch.linalg.svd(metric)
    kept = spreads > RANK_TOLERANCE[torch.float64] * spreads[:1]
    spreads, directions = spreads[kept], directions[kept]
    # In these coordinates the record is uncorrelated, and a column's length is its spread.
    white, seen = directions.T / spreads, spreads[:, None] * directions
    channels, basis = C.shape[1], seen.new_zeros(len(seen), 0)
    waiting = [*(seen @ C).T, *(torch.diag(seen.new_ones(len(seen))) if A is None else ())]
    columns = C[:, :0]
    units: list[float] = []
    for number, wanted in enumerate(waiting):
        left = wanted - basis @ (basis.T @ wanted)
        left = left - basis @ (basis.T @ left)
        size, whole = float(left.norm()), float(wanted.norm())
        if size > DEPENDENT * whole and len(units) < len(seen):
            basis = torch.cat([basis, left[:, None] / size], 1)
            column = C[:, number] / whole if number < channels else white @ basis[:, -1]
            columns = torch.cat([columns, column[:, None]], 1)
            units.append(whole if number < channels else 1.0)
            waiting += [] if A is None else [seen @ A @ white @ basis[:, -1]]
    return columns, metric.new_tensor(units)


def _fading(engine: Engine, drift: Tensor, offset: Tensor, recorded: Tensor) -> float | None:
    """How fast a constant state for the ``drift`` and the output at the origin fades; None if none is needed.

    A linear fit is of the plant itself, so there an offset within the sampling error is taken for none. A lifted fit
    is only close to the plant, and keeps its own.
    """
    f, size = engine.fitted, len(engine.fitted.kept)
    rates = f.operator.reduced(f.lift.bilinear)
    middle = with_inputs(recorded[:, :size].mean(0), f.lift.of(f.record.longest).w.mean(0), f.lift.bilinear)
    doubt = 4 * (middle @ (engine.replicates.reduced(f.lift.bilinear) - rates)).square().mean(0).sqrt().nan_to_num(0.0)
    missed = 3 * engine.in_channels(f.operator.readout_residual).sqrt() + f.channels.unexplained.sqrt()

    def within(slack: Tensor | float, output_slack: Tensor | float) -> bool:
        rounding = DEPENDENT * (f.channels.scale + f.channels.center.abs())
        moves = (drift[:size].abs() > slack + DEPENDENT * rates.norm()).any()
        return not bool(moves | (offset.abs() > output_slack + rounding).any())

    if within(doubt, missed) if f.lift.is_affine else within(0.0, 0.0):
        return None
    closure = f.operator.residual.diagonal().sqrt() / f.windows.mass
    return FADING if not f.lift.is_affine and within(doubt + closure, missed) else 0.0


def _with_constant(system: _System, drift: Tensor, offset: Tensor, fading: float) -> _System:
    """``system`` with a last state that starts at 1, and carries the ``drift`` and the output ``offset``."""
    A, C = augmented(torch.cat([system.A, drift[None]])), torch.cat([system.C, offset[None]])
    A[-1, -1] = -fading
    N = None if system.N is None else pad(system.N, (0, 1, 0, 1))
    return replace(system, A=A, B=pad(system.B, (0, 1)), N=N, slope=pad(system.slope, (0, 1)), C=C)
