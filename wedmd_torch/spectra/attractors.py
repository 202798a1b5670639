"""The equilibrium or limit cycle of a fitted drift on which a record settles, and its exponents."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from ..data.interpolation import interpolate
from ..estimation.runge_kutta import Slope, classical_step
from ..weak import Windows
from ..weak.columns import as_columns, from_columns, on_columns, polynomial_field
from ..weak.coupling import monomial_factors, regressors
from .trust import too_fast

NEWTON_STEPS = 24
STEP_ANGLE = 0.2
CHUNK_STEPS = 128
MOST_STEPS = 1536
MOST_TRAJECTORIES = 64
# A record settles if its mean square distance from the attractor falls to this share, or lower.
SETTLING = 0.8
# Relative to the size of an orbit: how near a path must come back to itself, and to an equilibrium.
CLOSED, ARRIVED = 3e-4, 0.05
# A neighbouring path starts this far off, and shows chaos once it has left this many times faster than shear takes it.
NUDGE, CHAOTIC = 1e-8, 10.0
# Floquet multipliers outside this range are rounding error, or those of a family of orbits that attracts nothing.
MULTIPLIERS = (1e-10, 0.98)


@dataclass(frozen=True)
class Field:
    """B drifts ``terms(z) @ drift`` of states ``(B, K, n)``, whose coordinates have the spread ``scale`` ``(n,)``.

    In the discrete form the state moves by ``z + step * drift``. Otherwise ``step`` is the integrator's.
    """

    dictionary: nn.Module
    drift: Tensor
    scale: Tensor
    step: float
    windows: Windows

    def terms(self, z: Tensor) -> Tensor:
        """Those of the ``dictionary``."""
        return regressors(self.dictionary, z)

    def __call__(self, z: Tensor) -> Tensor:
        return torch.bmm(self.terms(z), self.drift)

    def advance(self, z: Tensor) -> Tensor:
        """One step on."""
        return self._advance(lambda z, _: self(z), z, z.new_tensor(self.step))

    def path(self, z: Tensor, steps: int) -> Tensor:
        """The next ``steps`` states ``(B, K, steps, n)`` after ``z`` ``(B, K, n)``."""
        factors, h = monomial_factors(self.dictionary, z, 0, "additive"), z.new_tensor(self.step)
        with torch.inference_mode():
            field = on_columns(lambda z, _: self(z)) if factors is None else polynomial_field(factors, self.drift)
            z = as_columns(z)
            states = [z := self._advance(field, z, h) for _ in range(steps)]
        return from_columns(torch.stack(states, 3))

    def _advance(self, field: Slope, z: Tensor, h: Tensor) -> Tensor:
        slope = field(z, None)
        return torch.addcmul(z, h, slope) if self.windows.is_discrete else classical_step(field, z, slope, h)[0]

    def jacobians(self, function: Callable[[Tensor], Tensor], z: Tensor) -> Tensor:
        """``(B, K, n, outputs)``, by central differences. A row vector of changes multiplies it from the left."""
        nudges = torch.diag(1e-5 * self.scale)
        up, down = (function((z[:, :, None] + sign * nudges).flatten(1, 2)) for sign in (1, -1))
        return (up - down).unflatten(1, (z.shape[1], -1)) / (2 * nudges.diagonal()[:, None])

    def root(self, z: Tensor) -> Tensor:
        """Where Newton's method takes ``z`` ``(B, K, n)``; NaN if not to an equilibrium."""
        for _ in range(NEWTON_STEPS):
            change = torch.linalg.solve_ex(self.jacobians(self, z).mT, self(z)).result
            size = (change / self.scale).norm(dim=-1, keepdim=True)
            z = z - change / size.clamp_min(1)
            if not bool((size > 1e-9).any()):
                break
        return torch.where(size < 1e-6, z, torch.nan)

    def paced(self, z: Tensor) -> "Field":
        """With a step that resolves the motion around the states ``z`` ``(1, K, n)``."""
        if self.windows.is_discrete:
            return self
        speed = float((self(z) / self.scale).square().mean().sqrt())
        stiffness = float(torch.linalg.eigvals(self.jacobians(self, z).nan_to_num(0.0, 0.0, 0.0)).abs().quantile(0.95))
        return replace(self, step=STEP_ANGLE / max(speed, stiffness / 2, 1e-300))


class Attractor(ABC):
    """Its ``exponents`` ``(p,)`` per unit time, closed under conjugation, are the principal Koopman eigenvalues.

    ``dominant`` ``(p,)`` marks those that carry the record near it.
    """

    field: Field
    exponents: Tensor
    dominant: Tensor

    @abstractmethod
    def conditions(self) -> tuple[Tensor, Tensor]:
        """Complex A ``(q, N)`` and B ``(q, p)``: eigenfunction j is ``terms @ w`` with ``A w = B[:, j]``."""

    @abstractmethod
    def exponents_of(self, field: Field) -> Tensor:
        """``(B, any)``: the exponents of the same attractor in slightly different drifts. NaN where it is lost."""

    def errors(self, drifts: Tensor) -> Tensor:
        """Standard errors ``(p, 2)``, from ``drifts`` ``(B, N, n)`` that scatter as repeated experiments would."""
        # The errors are to first order, and a small part of each change keeps the attractor alive.
        part, drifts = 0.05, torch.cat([self.field.drift, drifts])
        if not bool(drifts.isfinite().all()):
            return self.field.scale.new_full((len(self.exponents), 2), torch.nan)
        found = self.exponents_of(replace(self.field, drift=torch.lerp(self.field.drift, drifts, part)))
        nearest = (found[:, None] - self.exponents[:, None]).abs().nan_to_num(torch.inf).argmin(-1)
        matched = torch.view_as_real(found.gather(1, nearest))
        return ((matched[1:] - matched[0]) / part).square().mean(0).sqrt().nan_to_num(torch.inf, torch.inf)


class Equilibrium(Attractor):
    """The stable exponents of the Jacobian at ``point`` ``(1, 1, n)``, around which lie ``states`` ``(K, n)``.

    Delay coordinates add directions that the record never takes, and the drift may be unstable in those.
    """

    def __init__(self, field: Field, point: Tensor, states: Tensor) -> None:
        self.field, self.point = field, point
        values, gradients = torch.linalg.eig(field.jacobians(field, point)[0, 0])
        exponents, directions = field.windows.to_rates(values), torch.linalg.pinv(gradients)
        parts = ((states - point[0]).to(values.dtype) @ gradients).norm(dim=0) * directions.norm(dim=1)
        dominant, stable = 2 * parts >= parts.amax(), exponents.real < 0
        self.attracts = bool(stable[dominant].all())
        usable = stable & (dominant | ~too_fast(exponents.real, field.windows.dt))
        self.exponents, self.gradients, self.dominant = exponents[usable], gradients[:, usable], dominant[usable]

    @classmethod
    def near(cls, field: Field, stretches: list[Tensor]) -> "Equilibrium | None":
        """The attracting equilibrium to which Newton's method takes the means of most ``stretches`` ``(T, n)``."""
        roots = field.root(torch.stack([z.mean(0) for z in stretches])[None])[0]
        alike = ((roots[:, None] - roots) / field.scale).norm(dim=-1) < 1e-3
        for index in alike.sum(1).argsort(descending=True, stable=True).tolist():
            if members := [z for z, same in zip(stretches, alike[index].tolist(), strict=True) if same]:
                found = cls(field, roots[index][None, None], torch.cat(members))
                if found.attracts and len(found.exponents):
                    return found
        return None

    def distance(self, z: Tensor) -> Tensor:
        """The square distance ``(...)`` of states ``(..., n)``, in units of their spread."""
        return ((z - self.point[0, 0]) / self.field.scale).square().mean(-1)

    def conditions(self) -> tuple[Tensor, Tensor]:
        # The eigenfunction vanishes here, and its gradient is an eigenvector of the Jacobian.
        field = self.field
        rows = torch.cat([field.terms(self.point)[0], field.jacobians(field.terms, self.point)[0, 0]])
        return rows.to(self.gradients.dtype), torch.nn.functional.pad(self.gradients, (0, 0, 1, 0))

    def exponents_of(self, field: Field) -> Tensor:
        roots = field.root(self.point.expand(len(field.drift), -1, -1))
        values = torch.linalg.eigvals(field.jacobians(field, roots)[:, 0].nan_to_num(0.0, 0.0, 0.0))
        return torch.where(roots[:, 0, :1].isfinite(), field.windows.to_rates(values), torch.nan)


class Cycle(Attractor):
    """The exponents are ±iω and those of Floquet. ``path`` ``(T, n)`` ends with laps of ``period`` steps."""

    def __init__(self, field: Field, path: Tensor, period: float) -> None:
        self.field, self.period, self.lap = field, period, path[-math.ceil(period) - 1 :]
        exponents = self._exponents(field, self.lap[None], path.new_tensor([period]))[0]
        sizes = (exponents[2:] * period * field.step).exp()
        self.attracts = len(sizes) > 0 and bool((sizes.abs() < MULTIPLIERS[1]).all())
        # A negative multiplier has no real eigenfunction that is smooth on the cycle.
        usable = (sizes.abs() > MULTIPLIERS[0]) & ((sizes.real > 0) | (sizes.imag.abs() > 1e-9 * sizes.abs()))
        self.exponents = torch.cat([exponents[:2], exponents[2:][usable]])
        self.dominant = torch.arange(len(self.exponents), device=path.device) < 2

    @staticmethod
    def _exponents(field: Field, laps: Tensor, periods: Tensor) -> Tensor:
        """``(B, n + 1)``, from the monodromy matrix of each of ``laps`` ``(B, T, n)``, less its multiplier 1."""
        steps = field.jacobians(field.advance, laps).nan_to_num(0.0, 0.0, 0.0)
        identity = torch.eye(laps.shape[-1], dtype=laps.dtype, device=laps.device)
        shares = (periods[:, None] - torch.arange(laps.shape[1], device=laps.device)).clamp(0, 1)[..., None, None]
        # The binomial series takes a share of the last step. It is exact for the shares 0 and 1.
        factors = term = identity.expand_as(steps)
        for order in range(6):
            term = term @ (steps - identity) * (shares - order) / (order + 1)
            factors = factors + term
        while factors.shape[1] > 1:
            pairs = factors.shape[1] // 2 * 2
            factors = torch.cat([factors[:, :pairs:2] @ factors[:, 1:pairs:2], factors[:, pairs:]], 1)
        multipliers = torch.linalg.eigvals(factors[:, 0].nan_to_num(0.0, 0.0, 0.0))
        others = multipliers.gather(1, (multipliers - 1).abs().argsort(1)[:, 1:])
        turn = others.new_tensor([2j * math.pi, -2j * math.pi]).expand(len(others), -1)
        return torch.cat([turn, others.log()], 1) / (periods[:, None] * field.step)

    def conditions(self) -> tuple[Tensor, Tensor]:
        # On the cycle, the eigenfunctions of ±iω are its first harmonics, and the others vanish.
        steps = torch.arange(len(self.lap), dtype=self.lap.dtype, device=self.lap.device)
        waves = torch.exp(-2j * math.pi / self.period * steps * steps.new_tensor([[1], [-1], [0]]))
        rows = waves * (self.period - steps).clamp(0, 1) / self.period @ self.field.terms(self.lap).to(waves.dtype)
        wanted = rows.new_zeros(3, len(self.exponents))
        wanted[0, 0] = wanted[1, 1] = 1
        return rows, wanted

    def exponents_of(self, field: Field) -> Tensor:
        life = 1 / float(-self.exponents.real[2:].amax() * field.step) if len(self.exponents) > 2 else 0.0
        steps = int(min(3 * life, MOST_STEPS) + 3.5 * self.period) + 8
        paths = field.path(self.lap[-1].expand(len(field.drift), 1, -1), steps)[:, 0]
        periods = paths.new_tensor([_period(field, path, 0.1) or math.nan for path in paths])
        return self._exponents(field, paths[:, -math.ceil(1.1 * self.period) :], periods)


def settled_on(field: Field, trajectories: list[Tensor], driven: bool) -> Attractor | None:
    """The attractor that states ``(T, n)`` approach or, if ``driven``, the equilibrium that they move around."""
    trajectories = trajectories[:: -(-len(trajectories) // MOST_TRAJECTORIES)]
    heads, tails = ([z[: max(1, len(z) // 4)] for z in trajectories], [z[-max(1, len(z) // 4) :] for z in trajectories])
    states = torch.cat(trajectories)
    if driven:
        rest = Equilibrium.near(field, [states])
        return rest if rest is not None and float(rest.distance(states.mean(0))) < 1 else None
    rest = Equilibrium.near(field, tails)
    start = max(trajectories, key=len)[-1]
    if rest is not None:
        before, after = (torch.stack([rest.distance(z).mean() for z in parts]) for parts in (heads, tails))
        start = trajectories[int(after.argmin())][-1]
        nearer = after <= after.median()
        rest = rest if float(after[nearer].sum()) < SETTLING * float(before[nearer].sum()) else None
    field = field.paced(states[None, :: max(1, len(states) // 128)])
    path, pair, lags = start[None], torch.stack([start, start + NUDGE * field.scale]), []
    while len(path) < MOST_STEPS:
        ahead, beside = chunk = field.path(pair[None], CHUNK_STEPS)[0]
        path, pair = torch.cat([path, ahead]), chunk[:, -1]
        if not bool((((path[-1] - start) / field.scale).abs() < 1e3).all()):
            return None
        if rest is not None and float(rest.distance(path[-CHUNK_STEPS:]).amax()) < ARRIVED**2:
            return rest
        if period := _period(field, path, CLOSED):
            cycle = Cycle(field, path, period)
            if cycle.attracts:
                return cycle if _follows(tails, cycle) else None
            if rest is None:
                return None
        # How many steps a neighbour is off. Near a cycle that grows at most in proportion to time, but not in chaos.
        lags.append(float(((beside - ahead) / field.scale).norm() / (ahead.diff(dim=0) / field.scale).norm()))
        if rest is None and lags[-1] > CHAOTIC * len(lags) * lags[0]:
            return None
    if rest is None:
        return None
    early, late = (float(rest.distance(part).mean()) for part in path.chunk(2))
    return rest if late < early else None


def _follows(tails: list[Tensor], cycle: Cycle) -> bool:
    """Whether the end of some trajectory lies much nearer to ``cycle`` than to its centre."""
    lap = cycle.lap / cycle.field.scale
    # Several turns that were taken for one lap have no first harmonic.
    power = torch.fft.rfft(lap - lap.mean(0), dim=0).abs().square().sum(1)
    if float(power[1]) < 0.1 * float(power.sum()):
        return False
    for tail in tails:
        z = tail[:: max(1, len(tail) // 256)] / cycle.field.scale
        if 4 * float(torch.cdist(z, lap).amin(1).square().mean()) < float((z - lap.mean(0)).square().sum(1).mean()):
            return True
    return False


def _period(field: Field, path: Tensor, tolerance: float) -> float | None:
    """The steps between the last few returns of ``path`` ``(T, n)`` to its end, if it has come back twice."""
    path = path / field.scale
    end, heading = path[-4], path[-3] - path[-5]
    angle = float(2 * (path[-3] - 2 * end + path[-5]).norm() / heading.norm())
    if not angle < 1.2:
        return None
    height = (path[:-4] - end) @ heading
    times = ((height[2:-2] <= 0) & (height[3:-1] > 0)).nonzero().flatten() + 2
    if len(times) < 2:
        return None
    steps = torch.arange(len(path), dtype=path.dtype, device=path.device)
    slope, times = height[times + 1] - height[times], times.to(path.dtype)
    for _ in range(6):
        points = interpolate(steps, path, times)
        times = times - (points - end) @ heading / slope
    size = float(path[len(path) // 2 :].std(0).norm()) + 1e-300
    if field.windows.is_discrete:
        # A map may take steps so long that interpolation between them is the larger error.
        recent = path[-CHUNK_STEPS:]
        tolerance = max(tolerance, 0.1 * float(recent.diff(2, dim=0).norm(dim=1).amax()) / size)
    times = times[(points - end).norm(dim=1) < tolerance * size][-4:]
    if len(times) < 2 or size < ARRIVED:
        return None
    laps = torch.cat([times, steps[-4:-3]]).diff()
    return float(laps.mean()) if float(laps.amax() - laps.amin()) < 0.02 * float(laps.mean()) else None
