"""Run ``wk.fit``, a baseline or a peer on a problem."""

import time
from dataclasses import dataclass

import numpy as np

import wedmd_torch as wk

from . import baselines
from .cache import digest
from .problem import ModeProblem, Problem


@dataclass
class Result:
    """An error, the model in a few words or why it failed, and CPU seconds."""

    error: float
    words: str
    fit_seconds: float = 0.0
    forecast_seconds: float = 0.0


def in_words(model: wk.KoopmanModel) -> str:
    choices = model.summary["choices"]
    words = [choices.get("family"), model.forecaster, f"{len(model.generator)} terms"]
    words += [f"{model.delays} delays" if model.delays else None]
    words += ["predictors" if choices.get("predictors") or choices.get("autoregression_share") else None]
    return ", ".join(dict.fromkeys(str(word) for word in words if word))


class Ours:
    """``wk.fit`` with its defaults, unless it is to be told the horizon or how many samples a forecast starts from."""

    def __init__(self, tell_horizon: bool = False, cap_delays: bool = False) -> None:
        self.tell_horizon, self.cap_delays = tell_horizon, cap_delays
        self.last: tuple[str, wk.KoopmanModel, float] | None = None

    def __call__(self, problem: Problem | ModeProblem) -> Result:
        result = Result(np.inf, "")
        try:
            model, result.fit_seconds = self.fitted(problem)
            result.words, start = in_words(model), time.process_time()
            if isinstance(problem, ModeProblem):
                result.error, result.words = problem.judged(trusted_modes(model, problem))
            else:
                result.error = problem.error(forecasts(model, problem))
            result.forecast_seconds = time.process_time() - start
        except Exception as error:  # A refusal or a crash is this task's result, and the others still run.
            result.words = f"FAILED ({result.words or 'in the fit'}): {type(error).__name__}: {error}"
        return result

    def fitted(self, problem: Problem | ModeProblem) -> tuple[wk.KoopmanModel, float]:
        """The model and its seconds. Tasks in a row that train alike share one fit."""
        y, keywords = problem.train, {"dt": problem.dt}
        if isinstance(problem, Problem):
            rows = problem.train[0] if len(problem.train) == 1 else problem.train
            y = rows[..., : problem.channels]
            if problem.clock is not None:
                keywords = {"t": problem.clock[: len(rows)]}
            if problem.driven:
                keywords["u"] = rows[..., problem.channels :]
            if self.tell_horizon:
                keywords["horizon"] = problem.dt * min(problem.steps, problem.train.shape[1] // 2)
            if self.cap_delays and problem.history.shape[1] < problem.train.shape[1]:
                keywords["max_delays"] = problem.history.shape[1] - 1
        key = digest(y, *keywords, *keywords.values())
        if self.last is None or self.last[0] != key:
            start = time.process_time()
            self.last = key, wk.fit(y, **keywords), time.process_time() - start
        return self.last[1:]


def forecasts(model: wk.KoopmanModel, problem: Problem) -> np.ndarray:
    d, known, found = problem.channels, problem.history.shape[1], []
    times = problem.dt * (known + np.arange(problem.steps)) if problem.clock is None else problem.clock[known:]
    for history, future in zip(problem.history, problem.future, strict=True):
        keywords = {} if problem.continues else {"history": history[:, :d]}
        if problem.driven:
            keywords |= {"u": future[:, d:]} | ({} if problem.continues else {"history_u": history[:, d:]})
        found.append(model.forecast(times, **keywords).numpy())
    return np.stack(found)


def trusted_modes(model: wk.KoopmanModel, problem: ModeProblem) -> np.ndarray:
    """The trusted eigenvalue nearest to each true one, or NaN. The first release trusts all."""
    values = model.eigenvalues.numpy()
    near = problem.near(values) & np.asarray(getattr(model, "trusted", True))
    nearest = np.where(near, np.abs(values - problem.eigenvalues[:, None]), np.inf).argmin(1)
    return np.where(near.any(1), values[nearest], np.nan)


def baseline(name: str, problem: Problem | ModeProblem) -> Result | None:
    """None where the baseline does not apply."""
    start = time.process_time()
    if isinstance(problem, ModeProblem):
        if name != "SSI":
            return None
        return Result(*problem.judged(baselines.ssi_modes(problem)), time.process_time() - start)
    if (found := baselines.tuned(baselines.FAMILIES[name], problem)) is None:
        return None
    words = ", ".join(key if value is True else f"{key} {value:g}" for key, value in found[1].items() if value)
    return Result(problem.error(found[0]), words, time.process_time() - start)


def peer(name: str, problem: Problem | ModeProblem) -> Result | None:
    """None but for a record without inputs that is continued: a peer's model cannot start from other samples."""
    if isinstance(problem, ModeProblem) or problem.driven or not problem.continues:
        return None
    from . import peers

    start = time.process_time()
    forecast, setting = peers.tuned(*peers.PEERS[name], baselines.filled(problem.train)[0], problem.steps)
    return Result(problem.error(forecast[None]), str(setting), time.process_time() - start)
