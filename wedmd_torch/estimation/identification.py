"""From a record to a linear system in innovations form, of the order that the record supports."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..weak import Windows
from .innovations import Innovations
from .modal_form import ModalForm
from .poles import Poles, conjugate_partners, decomposed, tamed
from .regression import regress
from .source import Batch, Source
from .subspace import Directions, Equations
from .taps import Taps, root_of

MOST_ORDER = 48
# Orders are tried until this many in a row have brought nothing.
PATIENCE = 6


@dataclass(frozen=True)
class Identified:
    """A ``system``, solved at ``order`` from ``count`` windows with the ``past`` as instrument."""

    system: Innovations
    measure_poles: Callable[[], Poles]
    past: Taps
    order: int
    count: int

    @cached_property
    def poles(self) -> Poles:
        """With their errors, which take longer than the system and which forecasts do not need."""
        return self.measure_poles()


def identify(source: Source, windows: Windows, past: Taps, future: Taps, orders: range) -> Identified:
    """The system, of one of ``orders``, that predicts ``source`` best by the criterion of Hannan and Quinn.

    The criterion is the exact Gaussian likelihood, so no order gains from weights of the taps that fit noise.
    """
    channels, inputs = source.channels, source.inputs
    equations = Equations.of(source, Directions.of(source, past, future, orders[-1] + PATIENCE), windows)
    batches, length = source.batches, len(source.record.longest)
    samples, parameters = max(16, sum(y[..., 0].numel() for y, _ in batches)), 2 * channels + inputs
    cost = 2 * math.log(math.log(samples)) * parameters
    best, least = None, math.inf
    for order in range(min(orders[0], equations.size), min(orders[-1], equations.size) + 1):
        if best is not None and order > len(best.A) + PATIENCE:
            break
        try:
            system = _system(equations, order, windows, inputs, length).with_stable_filter()
            system, deviance = (system.with_fitted_inputs(batches) if inputs else system).with_measured_noise(batches)
        except torch.linalg.LinAlgError:
            continue
        if deviance + cost * order < least:
            best, least = system, deviance + cost * order
    if best is None:
        raise ValueError("There is nothing to fit: the past of these samples predicts nothing of their future.")
    order, system = len(best.A), best

    def measure_poles() -> Poles:
        modal = ModalForm.of(system)
        poles = Poles.of(equations, order, windows, length).nearest(modal.rates)
        # Chance can give a pole that persists, since every higher order inherits its direction. It cannot give one
        # that the likelihood needs by Schwarz's criterion.
        losses = _losses(modal, poles, batches) - (least - cost * order)
        needed = losses > math.log(samples) * parameters * (1 + poles.rings)
        return replace(poles, borne_out=poles.borne_out & needed)

    return Identified(system, measure_poles, past, order, equations.count)


def _losses(modal: ModalForm, poles: Poles, batches: list[Batch]) -> Tensor:
    """The deviance ``(r,)`` without each mode that is borne out so far."""
    losses = torch.full_like(modal.rates.real, math.inf)
    for index in (poles.borne_out & (modal.rates.imag >= 0)).nonzero().flatten().tolist():
        with suppress(torch.linalg.LinAlgError):
            losses[index] = modal.without(index).with_stable_filter().with_measured_noise(batches)[1]
    return torch.minimum(losses, losses[conjugate_partners(modal.rates.exp())]).nan_to_num(math.inf)


def _system(equations: Equations, order: int, windows: Windows, inputs: int, length: int) -> Innovations:
    """The system whose state is the prediction of the first ``order`` observables. Its inputs do nothing yet."""
    rates, vectors = decomposed(equations.generator(order), windows)
    A = torch.linalg.solve(vectors, vectors * tamed(rates, length).exp(), left=False).real
    ZZ, Zy, _, _, Z_now, Z_next = equations.columns(equations.moments[0, :order], order)
    yZ, yy, _, _, _, y_next = equations.columns(equations.moments[0, equations.size :], order)
    C, prediction = regress(Z_now, Zy), regress(ZZ, Zy)
    root = root_of(yy - yZ @ prediction, yy)
    # The gain is what the surprise in one sample says about the observables that begin after it.
    K = torch.cholesky_solve(y_next - prediction.T @ Z_next, root, upper=True)
    _, y, _, _, now, following = equations.columns(equations.means, order)
    B, D = (pad(row[None], (0, 0, 0, inputs)) for row in (following - now @ A, y - now @ C))
    return Innovations(A, B, C, D, K, root.T @ root, now * (inputs == 0), equations.spread[:order, :order])
