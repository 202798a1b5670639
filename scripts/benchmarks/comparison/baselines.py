"""Plain baselines in NumPy, each with its orders and ridge chosen by forecasts within the training rows.

A family yields ``(setting, predictor)`` pairs from standardised runs ``(B, T, d + m)``. A predictor maps histories
``(O, n, d + m)`` and inputs ``(O, H, m)`` to forecasts ``(O, H, d)``.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations_with_replacement, product
from math import comb

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from .problem import ModeProblem, Problem, spread_origins, windows

Predictor = Callable[[np.ndarray, np.ndarray], np.ndarray]
Candidates = Iterator[tuple[dict, Predictor]]

RIDGES = (1e-9, 1e-6, 1e-4, 1e-3, 1e-2, 0.1, 1.0, 10.0)
MOST_COLUMNS, MOST_TERMS = 700, 230
# A state-space model that grows by more than this over the horizon is dropped.
MOST_GROWTH = 1e3
MOST_VALIDATION_ROWS, MOST_VALIDATION_STEPS, VALIDATION_ORIGINS = 12_000, 1200, 24


@dataclass
class Scope:
    """The channels d, the longest history, and the steps ahead. ``only`` narrows a family to one setting."""

    channels: int
    known: int
    steps: int
    only: dict | None = None

    def grid(self, **values: tuple) -> Iterator[dict]:
        for choice in product(*([self.only[key]] if self.only else options for key, options in values.items())):
            yield dict(zip(values, choice, strict=True))

    def lengths(self, *options: int) -> tuple[int, ...]:
        return tuple(sorted({min(option, self.known) for option in options}))


def stacks(runs: np.ndarray, length: int) -> np.ndarray:
    """All windows of ``length`` rows, ``(windows, length, columns)``."""
    return sliding_window_view(runs, length, axis=1).swapaxes(2, 3).reshape(-1, length, runs.shape[2])


def flat(values: np.ndarray) -> np.ndarray:
    return values.reshape(len(values), -1)


def ridge_solver(X: np.ndarray, Y: np.ndarray) -> Callable[[float], tuple[np.ndarray, np.ndarray]]:
    """From a penalty per row to the weights and the free intercept."""
    x, y = X.mean(0), Y.mean(0)
    X = X - x
    values, vectors = np.linalg.eigh(X.T @ X / len(X))
    projected = vectors.T @ (X.T @ Y / len(X))

    def solve(ridge: float) -> tuple[np.ndarray, np.ndarray]:
        weights = vectors @ (projected / (values.clip(0) + ridge)[:, None])
        return weights, y - x @ weights

    return solve


def monomials(variables: int, degree: int) -> Callable[[np.ndarray], np.ndarray]:
    if degree == 1:
        return lambda x: x
    first, *others = np.array(list(combinations_with_replacement(range(variables + 1), degree))[:-1]).T

    def lift(x: np.ndarray) -> np.ndarray:
        padded = np.concatenate([x, np.ones((len(x), 1))], 1)
        terms = padded[:, first]
        for factor in others:
            terms *= padded[:, factor]
        return terms

    return lift


def iterated(lags: int, lift: Callable, solution: tuple, limit: float, history: np.ndarray, u: np.ndarray):
    """Run a one-step map of the last ``lags`` rows and the present input, its output held within ``limit``."""
    (weights, intercept), (origins, steps, _), width = solution, u.shape, history.shape[2]
    d = len(intercept)
    # With the inputs first in each row, the regressors of a step are one slice.
    rows = np.concatenate([history[:, -lags:], np.concatenate([np.zeros((origins, steps, d)), u], 2)], 1)
    line = flat(np.roll(rows, -d, 2))
    for step in range(steps):
        end = (step + lags + 1) * width
        line[:, end - d : end] = (lift(line[:, step * width : end - d]) @ weights + intercept).clip(-limit, limit)
    return line.reshape(rows.shape)[:, lags:, -d:]


def one_step(runs: np.ndarray, scope: Scope, lags: int, degree: int, ridges: tuple, limit: float) -> Candidates:
    d = scope.channels
    variables = (lags + 1) * runs.shape[2] - d
    terms, rows = comb(variables + degree, degree), len(runs) * (runs.shape[1] - lags)
    if terms > (MOST_COLUMNS if degree == 1 else MOST_TERMS) or 2 * lags > runs.shape[1] or 2 * rows < terms:
        return
    lines, lift = flat(stacks(np.roll(runs, -d, 2), lags + 1)), monomials(variables, degree)
    solve = ridge_solver(lift(lines[:, :-d]), lines[:, -d:])
    for setting in scope.grid(ridge=ridges):
        yield setting, partial(iterated, lags, lift, solve(setting["ridge"]), limit)


def arx(runs: np.ndarray, scope: Scope) -> Candidates:
    """Least squares on equal lags of the channels and inputs."""
    for outer in scope.grid(lags=scope.lengths(1, 2, 3, 4, 5, 6, 8, 10, 13, 16, 20, 25, 30, 40, 50)):
        for inner, predictor in one_step(runs, scope, outer["lags"], 1, (1e-13,), 1e6):
            yield outer | inner, predictor


def narx(runs: np.ndarray, scope: Scope) -> Candidates:
    """All monomials of the lags. A run is held within twice the record's range, so that it cannot escape."""
    for outer in scope.grid(lags=scope.lengths(1, 2, 3, 4, 6, 8, 12), degree=(2, 3)):
        ridges, limit = (1e-12, 1e-6, 1e-4, 1e-2, 0.3), 2 * np.abs(runs).max()
        for inner, predictor in one_step(runs, scope, outer["lags"], outer["degree"], ridges, limit):
            yield outer | inner, predictor


def apart(runs: np.ndarray) -> np.ndarray:
    """Each channel as a run of its own."""
    return runs.swapaxes(1, 2).reshape(-1, runs.shape[1], 1)


def channel_by_channel(predictor: Predictor, history: np.ndarray, u: np.ndarray) -> np.ndarray:
    origins, _, d = history.shape
    return predictor(apart(history), np.zeros((origins * d, u.shape[1], 0))).reshape(origins, d, -1).swapaxes(1, 2)


def long_windows(family: Callable, runs: np.ndarray, scope: Scope) -> Candidates:
    """``family`` on each length of window, for all channels jointly and with weights that they share."""
    sharing = (False, True) if 1 < scope.channels == runs.shape[2] else (False,)
    for outer in scope.grid(lags=scope.lengths(4, 8, 16, 32, 64, 128, 256, 512), shared=sharing):
        seen = (apart(runs), replace(scope, channels=1)) if outer["shared"] else (runs, scope)
        for inner, predictor in family(*seen, outer["lags"]):
            yield outer | inner, partial(channel_by_channel, predictor) if outer["shared"] else predictor


def at_once(lags: int, level: bool, solution: tuple, history: np.ndarray, u: np.ndarray) -> np.ndarray:
    past = history[:, -lags:]
    offset = level * past.mean(1, keepdims=True)
    return (flat(past - offset) @ solution[0] + solution[1]).reshape(len(past), -1, past.shape[2]) + offset


def direct(runs: np.ndarray, scope: Scope, lags: int) -> Candidates:
    """One regression for each lead; with ``level``, about the mean of the window."""
    d, length = scope.channels, lags + scope.steps
    if runs.shape[2] > d or lags * d > MOST_COLUMNS or length > 0.8 * runs.shape[1] or scope.steps * d > 4000:
        return
    rows = stacks(runs, length)
    for outer in scope.grid(level=(False, True)):
        moved = rows - outer["level"] * rows[:, :lags].mean(1, keepdims=True)
        solve = ridge_solver(flat(moved[:, :lags]), flat(moved[:, lags:]))
        for inner in scope.grid(ridge=RIDGES):
            yield outer | inner, partial(at_once, lags, outer["level"], solve(inner["ridge"]))


def state_run(lags: int, encoder: np.ndarray, move: tuple, read: tuple, history: np.ndarray, u: np.ndarray):
    state, rows = flat(history[:, -lags:]) @ encoder, []
    for inputs in u.swapaxes(0, 1):
        rows.append(np.concatenate([state, inputs], 1))
        state = rows[-1] @ move[0] + move[1]
    return np.stack(rows, 1) @ read[0] + read[1]


def state_models(runs: np.ndarray, scope: Scope, lags: int, directions: np.ndarray) -> Candidates:
    """Linear systems whose state is a window of the past, projected on the leading ``directions``."""
    rows, d = stacks(runs, lags + 1), scope.channels
    now, later = flat(rows[:, :-1]) @ directions[:, :40], flat(rows[:, 1:]) @ directions[:, :40]
    for setting in scope.grid(order=tuple(sorted({min(n, now.shape[1]) for n in (1, 2, 3, 4, 6, 8, 12, 16, 24, 40)}))):
        n = setting["order"]
        scale = now[:, :n].std(0) + 1e-12
        regressors = np.hstack([now[:, :n] / scale, rows[:, -1, d:]])
        move, read = (ridge_solver(regressors, target)(1e-12) for target in (later[:, :n] / scale, rows[:, -1, :d]))
        if np.abs(np.linalg.eigvals(move[0][:n])).max() < MOST_GROWTH ** (1 / scope.steps):
            yield setting, partial(state_run, lags, directions[:, :n] / scale, move, read)


def dmd(runs: np.ndarray, scope: Scope) -> Candidates:
    """DMD on the leading singular vectors of one row or of a Hankel matrix, with control if there are inputs."""
    for outer in scope.grid(lags=scope.lengths(1, 4, 16, 48, 128, 320)):
        lags = outer["lags"]
        if lags * runs.shape[2] <= MOST_COLUMNS and 2 * lags <= runs.shape[1]:
            past = flat(stacks(runs, lags))
            directions = np.linalg.eigh(past.T @ past)[1][:, ::-1]
            yield from ((outer | inner, model) for inner, model in state_models(runs, scope, lags, directions))


def ssi(runs: np.ndarray, scope: Scope) -> Candidates:
    """Subspace identification as in N4SID: the state is what the past tells of the future, its inputs apart."""
    d, width = scope.channels, runs.shape[2]
    for outer in scope.grid(lags=scope.lengths(2, 5, 10, 20, 40, 80)):
        lags = outer["lags"]
        if lags * width <= MOST_COLUMNS and 2 * lags * width <= len(runs) * (runs.shape[1] - 2 * lags):
            rows = stacks(runs, 2 * lags)
            past = flat(rows[:, :lags])
            solve = ridge_solver(np.hstack([past, flat(rows[:, lags:, d:])]), flat(rows[:, lags:, :d]))
            weights = solve(1e-9)[0][: past.shape[1]]
            told = (past - past.mean(0)) @ weights
            directions = weights @ np.linalg.eigh(told.T @ told)[1][:, ::-1]
            yield from ((outer | inner, model) for inner, model in state_models(runs, scope, lags, directions))


def iterated_ridge(runs: np.ndarray, scope: Scope, lags: int) -> Candidates:
    return one_step(runs, scope, lags, 1, RIDGES, 1e6)


FAMILIES = {
    "ARX": arx,
    "NARX": narx,
    "ridge": partial(long_windows, iterated_ridge),
    "direct ridge": partial(long_windows, direct),
    "DMD": dmd,
    "SSI": ssi,
}


def filled(runs: np.ndarray) -> np.ndarray:
    return np.stack([pd.DataFrame(run).interpolate(limit_direction="both").to_numpy() for run in runs])


def folds(runs: np.ndarray, known: int, steps: int) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Runs to fit, and histories and futures that they do not hold: the last quarter of the runs, or later rows."""
    runs = runs[:, -MOST_VALIDATION_ROWS:]
    count, length, _ = runs.shape
    steps = min(steps, MOST_VALIDATION_STEPS)
    if count >= 4:
        yield runs[: -count // 4], runs[-count // 4 :, :known], runs[-count // 4 :, known : known + steps]
        return
    for cut, end in [(int(0.6 * length), int(0.8 * length)), (int(0.8 * length), length)]:
        ahead = min(steps, length // 5)
        origins = spread_origins(cut, end - ahead, VALIDATION_ORIGINS)
        parts = zip(*(windows(run, origins, min(known, cut), ahead) for run in runs), strict=True)
        yield runs[:, :cut], *map(np.concatenate, parts)


def tuned(family: Callable, problem: Problem) -> tuple[np.ndarray, dict] | None:
    """The forecasts of the setting that validates best, refitted on all training rows. None if none applies."""
    d, train = problem.channels, filled(problem.train)
    mean, scale = train.mean((0, 1)), train.std((0, 1)) + 1e-300
    runs, known = (train - mean) / scale, problem.history.shape[1]
    weights = scale[:d] / problem.scale if np.ndim(problem.scale) else scale[:d]
    splits, errors = list(folds(runs, known, problem.steps)), defaultdict(list)
    with np.errstate(all="ignore"):
        for fitted, history, future in splits:
            for setting, predictor in family(fitted, Scope(d, history.shape[1], future.shape[1])):
                missed = weights * (predictor(history, future[..., d:]) - future[..., :d])
                errors[tuple(setting.items())].append(np.nan_to_num(np.mean(missed**2), nan=np.inf))
        complete = [key for key, values in errors.items() if len(values) == len(splits)]
        for key in sorted(complete, key=lambda key: np.sum(errors[key])):
            for setting, predictor in family(runs, Scope(d, known, problem.steps, dict(key))):
                history, future = (filled(problem.history) - mean) / scale, (problem.future - mean) / scale
                return predictor(history, future[..., d:]) * scale[:d] + mean[:d], setting
    return None


def ssi_modes(problem: ModeProblem, block_rows: int = 60) -> np.ndarray:
    """Covariance-driven SSI: the median, over orders up to 40, of the damped pole nearest to each true mode.

    Knowing the truth spares the baseline the choice of poles from a stabilisation diagram.
    """
    y = (problem.train - problem.train.mean(0)) / problem.train.std(0)
    covariances = [y[lag:].T @ y[: len(y) - lag] / (len(y) - lag) for lag in range(2 * block_rows)]
    hankel = np.block([[covariances[i + j + 1] for j in range(block_rows)] for i in range(block_rows)])
    vectors, d, nearest = np.linalg.svd(hankel)[0], y.shape[1], []
    for order in range(2 * len(problem.eigenvalues), 41, 2):
        shift = np.linalg.lstsq(vectors[:-d, :order], vectors[d:, :order])[0]
        poles = np.log(np.linalg.eigvals(shift).astype(complex)) / problem.dt
        distances = np.where(problem.near(poles) & (poles.real < 0), abs(poles - problem.eigenvalues[:, None]), np.inf)
        nearest.append(np.where(np.isfinite(distances.min(1)), poles[distances.argmin(1)], complex(np.nan, np.nan)))
    return np.nanmedian(np.real(nearest), 0) + 1j * np.nanmedian(np.imag(nearest), 0)
