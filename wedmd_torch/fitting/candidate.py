"""One complete set of choices, and the steps from its equations to a forecaster.

Validation folds and the final fit go through the same functions, so what is validated is what is returned.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..data.record import Record
from ..dictionaries import PolynomialDictionary
from ..estimation.factors import WeakRows
from ..estimation.lift import Lift
from ..estimation.noise import Noise, Roughness, blur
from ..estimation.operator import Operator, estimate
from ..forecasters.base import Forecaster
from ..forecasters.fitted import Settings
from ..spectra.spectrum import Spectrum, mode_errors
from ..weak import Windows
from .keywords import Options
from .refinement import refined_eigenvalues


@dataclass(frozen=True)
class Candidate:
    """A model that could be fitted.

    Attributes:
        max_residual, max_mode_error: the two mode filters.
        refined: whether eigenvalues (``modal``) or the drift are refined on the misfit of the trajectories.
        steady: whether refined oscillations are held at constant amplitude.
        unblurred: whether a polynomial dictionary is corrected for measurement noise.
        start: ``(F, n)``, a drift that was found on the whole record, from which the fit goes on.
    """

    lift: Lift
    windows: Windows
    settings: Settings
    max_residual: float = math.inf
    max_mode_error: float | None = None
    refined: bool = False
    steady: bool = False
    unblurred: bool = False
    start: Tensor | None = None

    @classmethod
    def usual(
        cls, options: Options, lift: Lift, windows: Windows, forecaster: type[Forecaster], sde: bool
    ) -> "Candidate":
        """The candidate with the settings that suit ``forecaster``, on data that are or are not those of an ``sde``."""
        settings = forecaster.usual_settings(lift, windows)
        if sde and windows.instrument and lift.span == 1:
            settings = Settings(forecaster, math.inf, process_noise=True)
        unblurred = (options.dictionary is None or windows.instrument > 0) and lift.coupling != "joint"
        return cls(lift, windows, settings, max_mode_error=options.max_mode_error, unblurred=unblurred)

    def with_settings(self, **changes: float | bool) -> "Candidate":
        """The same candidate with other ``settings``."""
        return replace(self, settings=replace(self.settings, **changes))  # type: ignore[arg-type]

    def without_modes(self) -> "Candidate":
        """The same candidate with a filter that no mode passes, which leaves a level or a trend."""
        return replace(self, max_residual=-1.0)

    @property
    def has_modes(self) -> bool:
        """Whether any mode can pass the filter."""
        return self.max_residual >= 0

    @property
    def refines_modes(self) -> bool:
        """Whether it is the eigenvalues that are refined."""
        return self.refined and self.settings.forecaster.selects_modes

    @property
    def refining_memory(self) -> float:
        """The memory under which a drift is refined. One orbit that is known to explain the record needs no limit."""
        return self.settings.memory if self.start is None else math.inf

    def __str__(self) -> str:
        lift, windows, settings = self.lift, self.windows, self.settings
        memory = f"memory {settings.memory:.3g}"
        if not self.has_modes:
            return f"{'a line' if settings.trend else 'a level'}, {memory}"
        terms = lift.dictionary
        words = [
            settings.forecaster.name,
            isinstance(terms, PolynomialDictionary) and f"order {terms.order} in {terms.state_dim} states",
            lift.span > 1 and f"{lift.span - 1} delays",
            lift.coupling != "additive" and f"{lift.coupling} inputs",
            f"{windows.form} support {windows.support:.3g}",
            windows.instrument and "causal",
            memory,
            self.max_residual < math.inf and f"residuals below {self.max_residual:.2g}",
            settings.trend and f"trend of degree {settings.trend}",
            self.refined and "refined",
            self.steady and "steady",
        ]
        return ", ".join(word for word in words if isinstance(word, str))

    def at_full_rate(self, factor: int, hold: str | None) -> "Candidate":
        """The same candidate on samples that are ``factor`` times as dense, between which inputs follow ``hold``."""
        if factor == 1:
            return self
        old, lift = self.windows, self.lift
        windows = replace(
            old,
            dt=old.dt / factor,
            half_width=old.half_width * factor,
            instrument=old.instrument * factor,
            gap=old.gap * factor,
            hold=hold or old.hold,
        )
        if lift.span > 1:
            embedding, inputs = (replace(e, spacing=e.spacing * factor) for e in (lift.embedding, lift.input_embedding))
            lift = replace(lift, embedding=embedding, input_embedding=inputs)
        return replace(self, lift=lift, windows=windows)

    def solved(self, equations: WeakRows, record: Record, tolerance: float) -> Operator:
        """The operator (or batch of them) from ``equations``, which came from ``record``."""
        operator = estimate(equations, self.windows, tolerance)
        dictionary = self.lift.dictionary
        if not (self.unblurred and isinstance(dictionary, PolynomialDictionary) and dictionary.order > 1):
            return operator
        if self.lift.span > 1:
            return operator
        residual = operator.state_residual.reshape(-1, *operator.state_residual.shape[-2:]).mean(0)
        drift = operator.drift.reshape(-1, *operator.drift.shape[-2:]).mean(0)
        roughness = Roughness.around(record, self.lift, self.windows, drift)
        noise = Noise.separate(roughness, residual, self.windows, float(equations.count.mean()))
        return operator.unblurred(blur(dictionary, noise.measurement.diagonal()), self.lift.bilinear)

    def kept_modes(self, spectrum: Spectrum, operator: Operator, records: list[Record]) -> Tensor:
        """Booleans ``(B, r)``: the modes that pass the filters, in a batch that was fitted to ``records``."""
        kept = torch.ones_like(spectrum.eigenvalues.real, dtype=torch.bool)
        if self.max_residual < math.inf:
            kept &= spectrum.residuals(operator, self.windows.mass) < self.max_residual
        if self.max_mode_error is not None and self.max_mode_error < math.inf:
            errors = [mode_errors(spectrum[b], operator[b], self.lift, record) for b, record in enumerate(records)]
            kept &= torch.stack(errors) < self.max_mode_error
        return kept

    def final_eigenvalues(self, eigenvalues: Tensor, kept: Tensor, records: list[Record]) -> Tensor:
        """``eigenvalues`` ``(B, r)``, with the kept ones refined if this is a refined modal candidate."""
        if not self.refines_modes:
            return eigenvalues
        return refined_eigenvalues(eigenvalues, kept, self.settings, records, self.steady)
