import warnings

import pytest
import torch
from torch.utils.data import DataLoader

import wedmd_torch as wk
from wedmd_torch.training import KoopmanModule, TrajectoryDataModule
from wedmd_torch.training.verdict import Judge

STATE = wk.MonomialDictionary(2, 1, total_degree=True)


@pytest.fixture
def no_plain_fit():
    """These tests do make it."""


def blind(**options):
    """A module whose only learned observable is a constant."""
    dictionary = wk.EncoderDictionary(2, 1, ())
    torch.nn.init.zeros_(dictionary.encoder[0].weight)
    return KoopmanModule(dictionary, 1.0, **options)


def sound():
    return KoopmanModule(wk.EncoderDictionary(2, 1, (), decoder_hidden=(), include_state=True), 1.0)


def fixed(y, **choices):
    return wk.fit(y, 0.1, dictionary=STATE, support=1.0, forecaster="linear", **choices)


def test_the_errors_are_those_of_forecasts_of_the_held_out_paths(spirals):
    data, rival = TrajectoryDataModule(spirals, 0.1, validation=0.8, per_channel=False), fixed(spirals[:4])
    with warnings.catch_warnings():
        warnings.simplefilter("error", wk.FitWarning)
        model = sound().to_model(data, baseline=rival)
    past, truth = spirals[4:, :15], spirals[4:, 15:45]
    spread, found = (truth - truth.mean(1, keepdim=True)).norm(), model.summary["validation"]
    for key, each in {"error": model, "plain_fit_error": rival}.items():
        forecast = each.forecast(0.1 * torch.arange(15, 45).double(), history=past)
        assert found[key] == pytest.approx(float((forecast - truth).norm() / spread), rel=1e-6)
    naive = min((guess - truth).norm() for guess in (spirals[:4].mean((0, 1)), past.mean(1, True), past[:, -1:]))
    assert found["naive_error"] == pytest.approx(float(naive / spread))
    assert (found["horizon"], found["origins"]) == (pytest.approx(3.0), 16) and "a plain fit has" in str(model)


def test_forecasts_of_one_record_start_from_before_its_held_out_part_which_is_not_copied():
    y = torch.arange(10_000.0)[:, None]
    held_out = Judge.of_trajectories(data := TrajectoryDataModule(y, 0.1)).held_out
    assert all(part is data.validation_record.segments[0] for part, _ in held_out.cases)
    assert held_out.history == 2048 and held_out.truth[[0, -1], [0, -1], 0].tolist() == [8000, 9999]
    _, of_mean, of_last = held_out.naive_squares(y.mean(0))
    assert of_mean[:, 0] / of_last[:, 0] == pytest.approx(1024.5**2)


def test_a_training_that_lost_says_so_and_its_intervals_allow_for_it(spirals):
    with pytest.warns(wk.FitWarning, match="lost to a plain wk.fit.*Use wk.fit"):
        model = blind().to_model(TrajectoryDataModule(spirals[:8], 0.1))
    assert model.summary["validation"]["plain_fit_error"] < 0.1 < 1 < model.summary["validation"]["error"]
    _, lower, upper = model.forecast_interval(0.1 * torch.arange(20, 50), history=spirals[8:, :20])
    assert ((lower < spirals[8:, 20:50]) & (spirals[8:, 20:50] < upper)).double().mean() > 0.8


def test_a_model_that_includes_the_held_out_data_is_judged_without_them(spirals):
    data, module = TrajectoryDataModule(torch.cat([spirals[:8], spirals[8:].flip(1)]), 0.1, validation=0.6), sound()
    apart, whole = (module.to_model(data, include_validation=flag, baseline=False) for flag in (False, True))
    assert whole.summary["validation"] == apart.summary["validation"] and len(whole.spans) == 20
    assert apart.eigenvalues.imag.max() > 0.99 > whole.eigenvalues.imag.max()


def test_last_steps_learn_the_held_out_data_and_leave_the_module_and_its_verdict_alone(spirals):
    torch.manual_seed(0)
    data, module = (
        TrajectoryDataModule(spirals, 0.1),
        KoopmanModule(wk.EncoderDictionary(2, 2, ()), 1.0, learning_rate=0.3),
    )
    with pytest.warns(wk.FitWarning, match="naive"):
        before, after = (module.to_model(data, include_validation=True, baseline=False, steps=n) for n in (0, 40))
    assert after.summary["validation"] == before.summary["validation"]
    assert after.score(spirals[16:]) < 0.3 * before.score(spirals[16:])
    with pytest.raises(ValueError, match="needs include_validation"):
        module.to_model(data, steps=1)


def test_a_tie_on_the_end_of_one_record_is_not_taken_for_a_win():
    times = 0.1 * torch.arange(200).double()
    noise = torch.randn(200, 2, generator=torch.Generator().manual_seed(0))
    y = torch.stack([times.cos(), times.sin()], 1) + 0.1 * noise
    module = sound()
    twin = module.to_model(TrajectoryDataModule(y, 0.1), baseline=False)
    with pytest.warns(wk.FitWarning, match="Too few samples are held out"):
        module.to_model(TrajectoryDataModule(y, 0.1), baseline=twin)


def test_a_loader_is_judged_on_its_validation_loader_or_else_on_itself(spirals):
    module, loader = KoopmanModule(STATE, 1.0, dt=0.1), DataLoader(spirals[:16], 8)
    assert module.to_model(loader, validation=DataLoader(spirals[16:], 2)).summary["validation"]["error"] < 0.1
    assert "not validated" in module.to_model(loader).describe()
    with pytest.warns(wk.FitWarning, match="no better than a naive forecast.*its own training"):
        blind(dt=0.1).to_model(loader)
    with pytest.raises(ValueError, match="holds its own share out"):
        module.to_model(TrajectoryDataModule(spirals, 0.1), validation=loader)
