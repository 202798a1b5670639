"""The race of families, its rule for the winner, and the predictors that may stand beside a Koopman model."""

import numpy as np
import pytest
import torch
from scipy.signal import lfilter

import wedmd_torch as wk
from tests.orbits import error, noisy, orbit, spiral
from wedmd_torch.data.embedding import Embedding
from wedmd_torch.data.record import Record, Segment
from wedmd_torch.fitting.search.families.base import FAMILIES, Family
from wedmd_torch.fitting.search.folds import Folds
from wedmd_torch.fitting.search.judge import Judge
from wedmd_torch.fitting.search.trials import Complexity, Trial
from wedmd_torch.fitting.search.validation import Validation
from wedmd_torch.forecasters.map import Map

pytestmark = pytest.mark.filterwarnings("ignore::wedmd_torch.FitWarning")


def iterates(step, count, x=0.3):
    return np.array([x := step(x) for _ in range(count)])


def test_a_family_from_one_file_joins_the_search_and_wins_where_it_is_best():
    class Toy(Family):
        """A map of an order that no other family tries."""

        name = "toy"

        def applies(self):
            return self.diagnosis.channels == 1

        def opening(self):
            lift = self.diagnosis.polynomial(7, Embedding())
            yield [
                self.diagnosis.candidate(lift, wk.WeakKoopmanLayer(lift.dictionary, 1, form="discrete").windows(1), Map)
            ]

    try:
        y = iterates(lambda x: np.cos(7 * np.arccos(x)), 306)
        model = wk.fit(y[:300], dt=1, horizon=3)
    finally:
        del FAMILIES[Toy.name]
    assert model.summary["choices"]["family"] == "toy"
    np.testing.assert_allclose(model.forecast(np.arange(300, 304))[:, 0], y[300:304], atol=1e-6)


@pytest.fixture
def judged():
    """A judge, and a function that enters errors ``(8 groups,)`` as a trial."""
    y = torch.tensor(np.sin(0.1 * np.arange(2000.0)))[:, None]
    judge = Judge(Validation(Folds.of(Record([Segment(y, y[:, :0])], 1.0, [0.0]), 64, 8), y.new_ones(1), 1e-11), False)

    def enter(errors, family, numbers):
        judge.add(Trial(None, family, Complexity(numbers=numbers), y, np.tile(errors[:, None], 4), y))
        return judge.trials[-1]

    return judge, enter


SWINGS = np.tile([1.0, -1.0], 4)


@pytest.mark.parametrize(("scatter", "simple_wins"), [(0.4, True), (0.02, False)])
def test_the_simpler_model_wins_only_within_a_paired_standard_error(judged, scatter, simple_wins):
    judge, enter = judged
    # What the two share must not count as scatter.
    shared = 0.01 * np.exp(np.repeat([1.0, -1.0, 0.5, 0.0], 2))
    rich, simple = enter(shared, "a", 100), enter(shared * np.exp(0.06 + scatter * SWINGS), "b", 10)
    assert judge.best([rich, simple]) is rich
    assert judge.gap(simple, rich).error == pytest.approx(scatter / np.sqrt(7), rel=0.35)
    assert judge.preferred([rich, simple]) is (simple if simple_wins else rich)


def test_a_family_gains_nothing_by_entering_many_equal_models(judged):
    judge, enter = judged
    rng = np.random.default_rng(0)
    steady = enter(np.full(8, 0.0092), "one", 10)
    many = [enter(0.01 * np.exp(0.3 * rng.normal(size=8)), "many", 10) for _ in range(60)]
    assert min(trial.errors.mean() for trial in many) < 0.9 * steady.errors.mean()
    assert judge.best(judge.trials) is steady


def test_the_summary_lists_what_was_tried():
    model = wk.fit(noisy(np.cos(0.3 * np.arange(200)), 0.3), dt=1)
    tried, validation = model.summary["tried"], model.summary["validation"]
    assert {"a polynomial drift", "levels", "modes in delays"} <= {row["family"] for row in tried}
    assert all(row["seconds"] > 0 and row["model"] for row in tried)
    assert validation["error"] in [row["error"] for row in tried]
    assert validation["noise_floor"] == pytest.approx(0.3 / np.sqrt(0.59), rel=0.25)
    assert "tried: " in str(model)


@pytest.fixture(scope="module")
def seasons():
    """Each day repeats most of the last, in a shape that no few modes have. The model, and the samples."""
    y = 10 + lfilter([1], np.r_[1, np.zeros(23), -0.95], np.random.default_rng(0).normal(size=2400))[1000:]
    return wk.fit(y[:1000], dt=1), y


def test_a_long_predictor_comes_near_the_true_law_and_is_saved(seasons, tmp_path):
    model, y = seasons
    model.save(tmp_path / "model")
    loaded, missed, least = wk.load(tmp_path / "model"), [], []
    assert "linear predictor" in model.summary["choices"]["predictors"]
    for origin in range(1000, 1376, 24):
        times, truth = 400 + np.arange(24), y[origin : origin + 24]
        mean, lower, upper = (
            part[:, 0].numpy() for part in loaded.forecast_interval(times, history=y[origin - 400 : origin])
        )
        missed.append([np.mean((mean - truth) ** 2), np.mean((lower < truth) & (truth < upper))])
        least.append(np.mean((10 + 0.95 * (y[origin - 24 : origin] - 10) - truth) ** 2))
    assert np.mean(missed, 0)[0] < 1.2 * np.mean(least)
    assert np.mean(missed, 0)[1] > 0.85
    assert torch.equal(loaded.forecast([1003.5, 2500.0]), model.forecast([1003.5, 2500.0]))


def test_a_cap_on_the_delays_holds_for_predictors(seasons):
    model = wk.fit(seasons[1][:500], dt=1, max_delays=30)
    assert max(model.delays + 1, *(predictor.span for predictor in model._fitted.predictors)) <= 31


def test_kernels_follow_a_map_that_no_polynomial_does():
    y = iterates(lambda x: np.sin(8 * x) * np.exp(-x * x), 503)
    model = wk.fit(y[:500], dt=1)
    assert "kernels" in model.summary["choices"]["predictors"]
    np.testing.assert_allclose(model.forecast([500, 501])[:, 0], y[500:502], atol=0.02)
    np.testing.assert_allclose(model.simulate(y[499:500], [0, 1, 2])[:, 0], y[499:502], atol=0.02)
    _, lower, upper = model.forecast_interval([500, 700], measurement_noise=False)
    assert model.measurement_noise < 0.02 and (upper - lower)[1] > 1
    with pytest.warns(wk.FitWarning, match="Koopman model alone"):
        model.sample_paths([0.5], [1.0])


@pytest.mark.slow
def test_a_saturating_plant_runs_free_and_is_differentiable_in_its_input():
    rng = np.random.default_rng(0)
    u = np.repeat(rng.uniform(-2, 2, 160), 5)
    clean = np.tanh(3 * lfilter([0, 0.3], [1, -0.7], np.abs(u) - 1))
    model = wk.fit(noisy(clean, 0.01)[:600], dt=1, u=u[:600])
    start = {"history": clean[600:620], "history_u": u[600:620]}
    assert model.summary["choices"]["predictor_share"] > 0
    assert error(model.forecast(np.arange(20, 200), u=u[620:], **start)[:, 0], clean[620:]) < 0.15
    coming = torch.tensor(u[620:624], requires_grad=True)
    assert torch.autograd.gradcheck(lambda u: model.forecast(np.arange(20, 24), u=u, **start), coming, atol=1e-4)


def test_a_short_start_is_the_best_guess_and_widens_the_interval():
    t = 0.05 * np.arange(1500)
    clean = np.cos(2 * t) + 0.5 * np.cos(5.3 * t)
    y = noisy(clean, 0.05)
    model = wk.fit(y[:1200], dt=0.05, delays=120)

    def started(known):
        found = model.forecast_interval(t[1400:], history=y[1400 - known : 1400], history_times=t[1400 - known : 1400])
        return error(found.mean[:, 0], clean[1400:]), float((found.upper - found.lower).mean())

    (whole, narrow), (short, wide) = started(200), started(20)
    assert whole < short < 0.3
    assert wide > 1.1 * narrow


@pytest.mark.parametrize("first", [50, 35])
def test_a_short_stretch_after_a_gap_is_the_start_and_the_earlier_ones_stand(first):
    t = 0.05 * np.arange(600)
    clean = np.sin(2 * t) + 0.5 * np.sin(5.3 * t)
    y = noisy(clean, 0.02)
    model = wk.fit(y[:400], dt=1, delays=40, forecaster="linear")
    history = np.r_[y[400 : 400 + first], np.full(60, np.nan), y[300:330]]
    found = model.forecast([5, 20, len(history), len(history) + 5], history=history)[:, 0]
    np.testing.assert_allclose(found, clean[[405, 420, 330, 335]], atol=0.1)
    assert model.score(y[400:440], horizon=8) < 0.5


def test_the_channels_are_preferred_to_delays_where_they_make_a_state():
    model = wk.fit(noisy(orbit(spiral, [1, 0], 20, 0.05)[1], 0.05), dt=0.05)
    assert (model.delays, model.summary["choices"]["family"]) == (0, "a polynomial drift")
    assert "modes in delays" not in {row["family"] for row in model.summary["tried"]}


def test_a_jagged_season_on_a_trend_is_not_taken_for_noise():
    steps = np.arange(168)
    clean = np.exp(steps / 100) + 0.2 * np.random.default_rng(1).normal(size=12)[steps % 12]
    model = wk.fit(noisy(clean, 0.02)[:144], dt=1)
    assert np.abs(model.forecast(steps[144:156])[:, 0].numpy() - clean[144:156]).max() < 0.15
