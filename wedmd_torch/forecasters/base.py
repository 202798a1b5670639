"""The protocol of a forecaster: how it starts from samples, moves, spreads, and what it stores.

Everything here is in working units, unless said. Positions are steps since the start of a trajectory, not
necessarily whole; times are in the user's unit.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import replace
from statistics import NormalDist
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import torch
from torch import Tensor

from ..data.interpolation import interpolate
from ..data.record import Segment
from ..estimation.lift import Lift
from ..spectra.spectrum import eigenvalue_errors
from ..weak import Windows
from ..weak.windows import FORMS
from .engine import Engine
from .fitted import Fitted, Settings
from .forcing import Forcing, GivenInputs, as_batch, forcing_after
from .realisation import Realisation, realise

if TYPE_CHECKING:
    from .flow import Flow

FORECASTERS: "dict[str, type[Forecaster]]" = {}


class Request(NamedTuple):
    """A trajectory to forecast at ``positions`` ``(Q,)``, with the inputs that were ``given`` for that.

    With a leading axis on their samples and inputs, it stands for O trajectories that have the same steps. ``mean``
    ``([O,] Q, d)`` is the forecast in the user's units, for a ``spread`` around one that is already made.
    """

    segments: list[Segment]
    positions: Tensor
    given: GivenInputs | None = None
    mean: Tensor | None = None

    @classmethod
    def within(cls, segment: Segment, stop: int, leads: Tensor) -> "Request":
        """The forecast of rising whole ``leads`` from the part of ``segment`` before ``stop``, under its own inputs."""
        given = None
        if segment.inputs.shape[-1]:
            steps = torch.arange(stop, stop + int(leads[-1]), device=leads.device)
            rows = steps.clamp_max(segment.end - 1) - segment.offset
            given = GivenInputs(steps.double(), segment.inputs[..., rows, :])
        return cls([segment.cut(0, stop)], leads.double() + (stop - 1), given)

    @property
    def last(self) -> int:
        """The position of the last sample."""
        return self.segments[-1].end - 1

    @property
    def leading(self) -> torch.Size:
        """``(O,)`` or ``()``."""
        return self.segments[0].values.shape[:-2]

    def at(self, positions: Tensor) -> "Request":
        """The same trajectories at other ``positions``."""
        return Request(self.segments, positions, self.given)

    def of(self, rows: int | slice | list[int]) -> "Request":
        """Only these of the O trajectories."""
        return self.map(lambda x: x[rows])

    def map(self, change: Callable[[Tensor], Tensor]) -> "Request":
        """With a ``change`` to the leading axis."""
        segments = [replace(part, values=change(part.values), inputs=change(part.inputs)) for part in self.segments]
        given = self.given and replace(self.given, values=change(self.given.values))
        return Request(segments, self.positions, given, None if self.mean is None else change(self.mean))

    def has_state(self, span: int) -> bool:
        """Whether any segment fills a delay window of ``span`` samples."""
        return max(map(len, self.segments)) >= span


class Forecaster(ABC):
    """Runs one fit forward. A subclass that sets ``name`` can be asked for by it, and needs only ``simulate``.

    Attributes:
        name: the value of ``forecaster=``, and of the model file's field.
        forms: the weak forms whose fits it can run.
        takes_inputs: whether it can follow control inputs.
        selects_modes: whether it uses only the modes that pass a filter, which a fit must then choose.
        uses_drift: whether it moves the state by its drift, and so needs no invariant dictionary.
        needs_window: whether it needs a whole delay window to start from. If so, a shorter start is made up to one.
        stores: the shapes of its own tensors in ``Fitted.stored``. An axis is a number or a name: a size of the
            model file's schema, or one of its own, which must then agree wherever it appears.
    """

    name: ClassVar[str]
    forms: ClassVar[tuple[str, ...]] = FORMS
    takes_inputs: ClassVar[bool] = True
    selects_modes: ClassVar[bool] = False
    uses_drift: ClassVar[bool] = False
    needs_window: ClassVar[bool] = True
    stores: ClassVar[Mapping[str, tuple[int | str, ...]]] = {}

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            FORECASTERS[cls.name] = cls

    def __init__(self, engine: Engine) -> None:
        self.engine, self.fitted = engine, engine.fitted

    @staticmethod
    def of(fitted: Fitted) -> "Forecaster":
        """The forecaster that the settings of ``fitted`` name."""
        return fitted.settings.forecaster(Engine(fitted))

    @classmethod
    def usual_settings(cls, lift: Lift, windows: Windows) -> Settings:
        """What suits this forecaster where nothing was validated, and the data are not those of an SDE."""
        return Settings(cls, 2 * windows.support * (lift.span == 1), process_noise=True)

    @classmethod
    def store(cls, fitted: Fitted) -> dict[str, Tensor]:
        """The tensors of ``stores``, worked out once, at the end of a fit."""
        return fitted.stored

    @abstractmethod
    def simulate(self, v: Tensor, times: Tensor, forcing: Forcing | None) -> Tensor:
        """From exact windows ``(O, span, c)`` that end at time 0 to ``(O, len(times), c)``."""

    def simulate_decoded(self, v: Tensor, times: Tensor, forcing: Forcing | None) -> Tensor:
        """``simulate`` with its result in the user's units, for a forecaster that has a quicker way there."""
        return self.fitted.channels.decode(self.simulate(v, times, forcing))

    def along(self, request: Request) -> Tensor:
        """The trajectory ``([O,] Q, c)``. By default its samples as measured, then ``simulate`` from the last ones."""
        segments, positions, lift = request.segments, request.positions, self.fitted.lift
        steps = torch.cat([torch.arange(part.offset, part.end, device=positions.device) for part in segments])
        samples = torch.cat([part.values for part in segments], -2).double()
        values = interpolate(steps.double(), samples, positions.clamp(segments[0].offset, request.last), 2)
        later = positions > request.last
        if bool(later.any()):
            whole = [part for part in segments if len(part) >= lift.span][-1]
            tail, leads = whole.cut(whole.end - lift.span, whole.end), positions[later] - (whole.end - 1)
            forcing = forcing_after(lift, self.fitted.windows, tail, float(leads.amax()), request.given, [])
            ahead = self.simulate(as_batch(tail.values.double()), leads * self.fitted.record.dt, forcing)
            values[..., later, :] = ahead.reshape(*request.leading, *ahead.shape[1:])
        return values

    def knows_its_spread(self, request: Request) -> bool:
        """Whether ``spread`` is worth asking for, where there are held-out errors to use in its place."""
        return True

    def spread(self, request: Request, level: float, noise: Tensor) -> tuple[Tensor, Tensor]:
        """How far below and above ``along`` a share ``level`` of outcomes lies, if the model is right.

        It is asked about one trajectory, at positions that rise from the last sample on. The two ``(Q, d)`` are in
        the user's units, and include measurement noise of variance ``noise`` ``(d,)``. By default that noise is all.
        """
        reach = normal_reach(level, noise).expand(len(request.positions), -1)
        return reach, reach

    def realisation(self) -> Realisation:
        """The linear system that ``simulate`` follows. By default that of the operator."""
        if self.uses_drift and not self.fitted.lift.is_affine:
            raise ValueError(
                f"This model is nonlinear and is run by its drift (forecaster={self.name!r}), so it has no state "
                "space. Fit with forecaster='linear' for a lifted one, or control it through simulate."
            )
        return realise(self.engine)

    def own_flow(self) -> "Flow | None":
        """What gives the drift, the diffusion and sample paths, if that is not the operator's drift of z."""
        return None

    def eigenvalue_errors(self) -> Tensor:
        """Standard errors ``(r, 2)`` of the real and imaginary parts of the eigenvalues."""
        f, engine = self.fitted, self.engine
        scattered = engine.replicates if f.lift.is_affine else engine.jackknifed
        return eigenvalue_errors(f.spectrum, f.operator, scattered, f.windows)

    def borne_out(self) -> Tensor:
        """Booleans ``(r,)``: the modes that this forecaster's own evidence does not speak against."""
        return torch.ones_like(self.fitted.kept)

    def poles_by_order(self) -> dict[int, Tensor] | None:
        """The eigenvalues of the same fit at other orders, if it has such a family."""
        return None


def normal_reach(level: float, variance: Tensor) -> Tensor:
    """The half-width of the central interval that holds a share ``level`` of a Gaussian of ``variance``."""
    return NormalDist().inv_cdf((1 + level) / 2) * variance.sqrt()
