"""The ``kalman`` forecaster: a linear system driven by noise, followed through all samples by its Kalman filter.

The model's operator is the same system on a state that a finite window of samples gives. That serves whatever starts
from such a window, as ``simulate`` does.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import ClassVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..data.record import Segment
from ..estimation.innovations import Belief, Filtered, Innovations
from ..estimation.lift import Lift
from ..estimation.modal_form import ModalForm
from ..estimation.noise import Noise
from ..estimation.poles import Poles
from ..estimation.smoothing import denoised, white_noise
from ..weak import Windows
from .base import Request, normal_reach
from .engine import Engine
from .fitted import Fitted
from .forcing import EDGE, forcing_after
from .linear import Linear

# A long segment is smoothed in stretches of this many values of the state, with a margin on both sides.
STRETCH_VALUES = 1 << 20


class KalmanEngine(Engine):
    """The noise as the system has it. Differences of samples would take a fast mode for noise."""

    @cached_property
    def system(self) -> Innovations:
        s = self.fitted.stored
        B, D = (torch.cat([s[f"{name}0"][None], s[name]]) for name in "BD")
        return Innovations(s["A"], B, s["C"], D, s["K"], s["noise"], s["prior_mean"], s["prior_covariance"])

    @cached_property
    def modal(self) -> ModalForm:
        return ModalForm.of(self.system)

    @cached_property
    def white(self) -> Tensor:
        """``(c,)``: the variance of the measurement noise of the working channels."""
        return white_noise(self.system)

    @cached_property
    def noise(self) -> Noise:
        gain = self.modal.update
        process = gain.T @ self.system.noise @ gain / self.fitted.record.dt
        return Noise(torch.zeros_like(process), process)

    @cached_property
    def measurement_variance(self) -> Tensor:
        return self.in_channels(self.white) + self.fitted.channels.unexplained


class Kalman(Linear):
    """For records that noise keeps in motion, and whose channels are not a whole state."""

    name = "kalman"
    needs_window = False
    stores: ClassVar[Mapping[str, tuple[int | str, ...]]] = {
        "A": ("n", "n"),
        "B": ("m", "n"),
        "B0": ("n",),
        "C": ("n", "c"),
        "D": ("m", "c"),
        "D0": ("c",),
        "K": ("c", "n"),
        "noise": ("c", "c"),
        "prior_mean": ("n",),
        "prior_covariance": ("n", "n"),
        "errors": ("r", 2),
        "borne_out": ("r",),
        "poles": ("poles of all orders", 3),
    }
    engine: KalmanEngine

    def __init__(self, engine: Engine) -> None:
        super().__init__(KalmanEngine(engine.fitted))

    @staticmethod
    def tensors(system: Innovations, poles: Poles, eigenvalues: Tensor, dt: float) -> dict[str, Tensor]:
        """The ``stores`` of a model whose ``eigenvalues`` are ``poles`` and the zero of the constant."""
        constant = eigenvalues.abs() == eigenvalues.abs().amin()
        matched = poles.nearest(eigenvalues * dt)
        rows = [pad(torch.view_as_real(rates / dt), (1, 0), value=order) for order, rates in poles.by_order.items()]
        return {
            **{name: getattr(system, name) for name in ("A", "C", "K", "noise", "prior_mean", "prior_covariance")},
            **{"B0": system.B[0], "B": system.B[1:], "D0": system.D[0], "D": system.D[1:]},
            "errors": matched.errors.masked_fill(constant[:, None], 0.0) / dt,
            "borne_out": (matched.borne_out | constant).double(),
            "poles": torch.cat(rows),
        }

    @classmethod
    def store(cls, fitted: Fitted) -> dict[str, Tensor]:
        if not fitted.stored:
            raise ValueError("forecaster='kalman' needs the whole record and finds its own state. Use wk.fit for it.")
        return fitted.stored

    def eigenvalue_errors(self) -> Tensor:
        return self.fitted.stored["errors"]

    def borne_out(self) -> Tensor:
        return self.fitted.stored["borne_out"] > 0

    def poles_by_order(self) -> dict[int, Tensor]:
        orders, real, imag = self.fitted.stored["poles"].T
        return {int(order): torch.complex(real, imag)[orders == order] for order in orders.unique().tolist()}

    def along(self, request: Request) -> Tensor:
        return followed(self.engine.modal, self.engine.white, self.fitted.lift, self.fitted.windows, request)

    def knows_its_spread(self, request: Request) -> bool:
        return True

    def spread(self, request: Request, level: float, noise: Tensor) -> tuple[Tensor, Tensor]:
        f, modal, white = self.fitted, self.engine.modal, torch.diag(self.engine.white)
        leads = request.positions - request.last
        *_, (_, _, run) = _runs(modal, request.segments, request.positions)
        own = (modal.rates.exp()[:, None] - (f.spectrum.eigenvalues * f.record.dt).exp()).abs().argmin(1)
        doubts = (self.eigenvalue_errors()[own] * f.record.dt).square().sum(1).nan_to_num(0.0)
        ahead = modal.covariances(run.belief, (leads - 1).clamp_min(0), doubts) - white
        now = white - white @ torch.linalg.solve(modal.system.noise, white)
        covariances = torch.lerp(now.expand_as(ahead), ahead, leads.clamp_max(1)[:, None, None])
        variances = torch.stack([f.channels.decode_variance(covariance) for covariance in covariances])
        reach = normal_reach(level, variances.clamp_min(0) + noise)
        return reach, reach


def followed(modal: ModalForm, white: Tensor, lift: Lift, windows: Windows, request: Request) -> Tensor:
    """The trajectory ``([O,] Q, c)``: smoothed within segments, and forecast from the end of each until the next."""
    system, segments, positions, given = modal.system, request.segments, request.positions, request.given
    leading = segments[0].values.shape[:-2]
    values = positions.new_zeros(*leading, len(positions), system.C.shape[1])
    for part, (low, high), run in _runs(modal, segments, positions):
        asked = (positions >= low) & (positions < high)
        if not bool(asked.any()):
            continue
        at = positions[asked] - part.offset
        states, outputs = run.states, denoised(system, part.values.double(), run.errors, white)
        ahead = float(at.amax()) - (len(part) - 1)
        inputs = part.inputs[..., -1:, :].double()
        if inputs.shape[-1] and ahead > EDGE:
            tail, later = part.cut(part.end - 2, part.end), [other for other in segments if other.offset >= part.end]
            forcing = forcing_after(Lift(lift.dictionary), replace(windows, form="discrete"), tail, ahead, given, later)
            assert forcing is not None
            inputs = forcing.values[:, len(tail) :].reshape(*leading, -1, inputs.shape[-1])
        coming, expected = system.driven(states[..., -1, :], inputs)
        states, outputs = torch.cat([states[..., :-1, :], coming], -2), torch.cat([outputs, expected], -2)
        found = modal.between(states, outputs, at.clamp_min(0))
        if bool((at < -EDGE).any()):
            if inputs.shape[-1]:
                raise ValueError("Some times lie before the first sample, where the control input is not known.")
            steps = pad(-at, (1, 0)).clamp_min(0)
            meeting, earlier = modal.before(states[..., 0, :], steps, len(part)).tensor_split([1], -2)
            earlier = earlier + (outputs[..., :1, :] - meeting) * (1 + at).clamp(0, 1)[:, None]
            found = torch.where(at[:, None] < 0, earlier, found)
        values[..., asked, :] = found
    return values


def _runs(
    modal: ModalForm, segments: list[Segment], positions: Tensor
) -> Iterator[tuple[Segment, tuple[float, float], Filtered]]:
    """The filter on each stretch that bears on ``positions``, with the range of positions that the stretch answers."""
    system = modal.system
    margin, (first, last) = system.reach, map(float, positions.aminmax())
    stretch = max(2 * margin, STRETCH_VALUES // len(system.A))
    # The latest sample at or before the first position. What lies far before that is forgotten.
    anchor = max((min(first, s.end - 1) for s in segments if s.offset <= first), default=segments[0].offset)
    carried: tuple[Belief, int] | None = None
    for number, segment in enumerate(segments):
        following = segments[number + 1].offset - EDGE if number + 1 < len(segments) else math.inf
        for start in range(max(segment.offset, math.floor(anchor) - margin), segment.end, stretch):
            if start > max(last, anchor) + EDGE:
                return
            part, belief = segment.cut(start - margin * (start > anchor), start + stretch + margin), None
            if carried and part.offset == segment.offset and not segment.inputs.shape[-1]:
                belief = system.left_alone(carried[0], segment.offset - carried[1])
            run = system.filter(part.values.double(), part.inputs.double(), belief)
            low = start - EDGE if start > segments[0].offset else -math.inf
            yield part, (low, start + stretch - EDGE if start + stretch < segment.end else following), run
            carried = run.belief, part.end
