"""The fitted drift as text, in the user's variables and units."""

import math
from collections import defaultdict
from itertools import product
from operator import add

import torch
from torch import Tensor

from ..data.channels import Channels
from ..data.embedding import Embedding
from ..dictionaries import PolynomialDictionary
from ..estimation.lift import Lift, map_regressors
from ..forecasters.engine import Engine
from ..weak import Windows

# Terms below this share of the largest one, over the range of the data, are rounding error.
NEGLIGIBLE = 1e-6
# A channel whose mean is more than this many of its spreads from zero may well have an arbitrary zero.
FAR = 5.0

Lags = list[tuple[int, int]]


class _Variable:
    """A working channel as ``gain * shown + shift``. One far from zero may be ``centred`` on its mean."""

    def __init__(self, name: str, center: float, scale: float, scaled: bool, centred: bool) -> None:
        origin = (
            float(f"{center:.{max(1, 3 + int(math.log10(abs(center) / scale)))}g}")
            if scaled and centred and abs(center) > FAR * scale
            else 0.0
        )
        self.text = f"({name} {'-' if origin > 0 else '+'} {abs(origin):.15g})" if origin else name
        self.gain, self.shift = (1 / scale, (origin - center) / scale) if scaled else (1.0, 0.0)
        self.size = abs(center - origin) + scale

    def power(self, k: int) -> list[float]:
        """Coefficients of ``shown ** j`` in the k-th power of the working channel."""
        return [math.comb(k, j) * self.gain**j * self.shift ** (k - j) for j in range(k + 1)]


def equations(engine: Engine, names: list[str], input_names: list[str]) -> list[str]:
    """One line ``name' = …``, or ``name[k+1] = …`` for a map, for each of the user's channels."""
    fitted = engine.fitted
    lift, channels, dictionary = fitted.lift, fitted.channels, fitted.lift.dictionary
    if not isinstance(dictionary, PolynomialDictionary):
        raise ValueError("Equations need a polynomial dictionary. Evaluate model.drift(x) instead.")
    flow = engine.continuous_drift if lift.span == 1 else None
    w = lift.of(fitted.record.longest.cut(0, fitted.record.longest.offset + lift.span)).w
    inputs = fitted.record.longest.inputs.shape[1]
    lags = sample_lags(lift, fitted.windows, channels, inputs)
    if lags is None:
        raise ValueError(
            "This model works in delay coordinates or principal components, so it has no equations in the "
            "channels. Fit few channels with delays=0 to get them."
        )
    exponents, change = monomials_of(lift, dictionary, w)
    rates = change @ (fitted.operator.drift if flow is None else flow)
    if flow is not None:
        if inputs and lift.ahead:
            # The input of a flow is one variable, at whichever end of a step it was sampled.
            exponents = [(*row[: -2 * inputs], *map(add, row[-2 * inputs :], row[-inputs:])) for row in exponents]
        columns, mark = channels.decode_change(rates), "'"
    else:
        current = [lags[0].index((channel, 0)) for channel in range(channels.size)]
        steps = fitted.windows.dt * rates
        steps[dictionary.linear_terms, range(dictionary.state_dim)] += 1
        columns, mark = channels.decode_change(steps[:, current]), "[k+1]"
        columns[0] += channels.decode(steps.new_zeros(channels.size))
    versions = []
    for centred in (True, False):
        variables = _variables(channels, names, lags[0], flow is None, centred)
        if fitted.input_channels is not None:
            variables += _variables(fitted.input_channels, input_names, lags[1], flow is None, centred)
        versions.append([_polynomial(c, exponents, variables[: len(exponents[0])]) for c in columns.T])
    shortest = min(versions, key=lambda sums: sum(map(len, sums)))
    return [f"{name}{mark} = {_text(terms)}" for name, terms in zip(names, shortest, strict=True)]


def sample_lags(lift: Lift, windows: Windows, channels: Channels, inputs: int) -> tuple[Lags, Lags] | None:
    """The working channel and the lag of each state and each input term. None where those are mixtures."""
    states, driving = _lags(lift.embedding, channels.size), _lags(lift.input_embedding, inputs) if inputs else []
    if states is None or driving is None or channels.principal or (lift.span > 1 and not windows.is_discrete):
        return None
    return states, driving + [(channel, 1) for channel in range(inputs * lift.ahead)]


def _lags(embedding: Embedding, channels: int) -> Lags | None:
    """The channel and the lag of each coordinate, if each is one sample."""
    places = [(channel, tap + 1 - embedding.taps) for tap in range(embedding.taps) for channel in range(channels)]
    projection = embedding.projection
    if embedding.spacing > 1 or (projection is not None and not bool(((projection == 0) | (projection == 1)).all())):
        return None
    return places if projection is None else [places[place] for place in projection.argmax(0).tolist()]


def monomials_of(lift: Lift, dictionary: PolynomialDictionary, w: Tensor) -> tuple[list[tuple[int, ...]], Tensor]:
    """The powers of the states and the input terms in each monomial, and the regressors as sums of those."""
    count = w.shape[-1]
    if lift.coupling == "joint":
        joint = lift.joint_terms(w)
        return joint.exponents, joint.dictionary.monomial_coefficients().to(w.device)[joint.order][:, joint.order]
    terms, change = dictionary.exponents, dictionary.monomial_coefficients().to(w.device)
    units = [tuple(int(i == j) for i in range(count)) for j in range(count)]
    forced = terms if lift.bilinear else terms[:1]
    exponents = [term + (0,) * count for term in terms] + [term + unit for unit in units for term in forced]
    return exponents, map_regressors(change, torch.diag(w.new_ones(len(exponents))), lift.bilinear)


def _variables(channels: Channels, names: list[str], lags: Lags, indexed: bool, centred: bool) -> list[_Variable]:
    scaled = channels.encoder is not None
    chosen = range(len(names)) if channels.encoder is None else channels.encoder.abs().argmax(0).tolist()
    found = []
    for working, lag in lags:
        i = chosen[working]
        name = names[i] + (f"[k{lag:+d}]" if lag else "[k]") * indexed
        found.append(_Variable(name, float(channels.center[i]), float(channels.scale[i]), scaled, centred))
    return found


def _polynomial(
    coefficients: Tensor, exponents: list[tuple[int, ...]], variables: list[_Variable]
) -> list[tuple[float, list[str]]]:
    """The coefficient and the factors of each term that is more than rounding error."""
    total: dict[tuple[int, ...], float] = defaultdict(float)
    for coefficient, powers in zip(coefficients.tolist(), exponents, strict=True):
        factors = [list(enumerate(variable.power(k))) for variable, k in zip(variables, powers, strict=True)]
        for choice in product(*factors):
            total[tuple(j for j, _ in choice)] += coefficient * math.prod(weight for _, weight in choice)
    sizes = {
        powers: abs(value) * math.prod(variable.size**k for variable, k in zip(variables, powers, strict=True))
        for powers, value in total.items()
    }
    # Far from zero, terms cancel: what counts is their size beside the sum.
    whole = float(coefficients.abs().amax()) if any(variable.shift for variable in variables) else math.inf
    least = NEGLIGIBLE * min(whole, max(sizes.values()))
    return [
        (total[powers], [v.text if k == 1 else f"{v.text}^{k}" for v, k in zip(variables, powers, strict=True) if k])
        for powers in sorted(total, key=lambda powers: (sum(powers), [-k for k in powers]))
        if sizes[powers] > least
    ]


def _text(terms: list[tuple[float, list[str]]]) -> str:
    text = "".join(f" {'-' if c < 0 else '+'} " + " ".join([f"{abs(c):.5g}", *words]) for c, words in terms)
    return ("-" + text[3:] if text.startswith(" -") else text[3:]) or "0"
