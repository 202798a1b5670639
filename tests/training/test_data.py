import numpy as np
import pandas as pd
import pytest
import torch

from wedmd_torch import FitWarning
from wedmd_torch.training import TrajectoryDataModule


def batches(data, epoch=0):
    loader = data.train_dataloader()
    loader.sampler.set_epoch(epoch)
    return torch.cat(list(loader))


def test_a_single_record_validates_on_its_end_and_no_stretch_crosses_a_gap():
    y = torch.arange(1000.0)
    y[300:350] = torch.nan
    data = TrajectoryDataModule(y, dt=0.5, stretch=20.0, delays=2)
    seen, (unseen,) = batches(data), data.val_dataloader()
    assert seen.shape[1:] == unseen.shape[1:] == (41, 3)
    assert (seen.min(), seen.max(), unseen.min(), unseen.max()) == (0, 809, 810, 999)
    assert (seen.diff(dim=1) == 1).all() and (seen.diff(dim=2) == 1).all()
    assert data.reference_batch().max() == np.nanmax(data.fit_arguments()["y"]) == 809
    assert np.nanmax(data.fit_arguments(include_validation=True)["y"]) == 999


def test_a_stretch_in_steps_is_cut_for_each_part_by_itself():
    data = TrajectoryDataModule(torch.arange(150.0), 0.5, stretch="100 steps", delays=2)
    assert data.reference_batch().shape[1] == 101 and next(iter(data.val_dataloader())).shape[1] == 28
    assert TrajectoryDataModule(torch.arange(150.0), 0.5, stretch="500 steps").samples == 120
    with pytest.raises(ValueError, match="such as '64 steps'"):
        TrajectoryDataModule(torch.arange(150.0), 0.5, stretch="long")


def test_ragged_trajectories_are_held_out_whole():
    y = [torch.full((60 + 7 * number, 2), float(number)) for number in range(10)]
    data = TrajectoryDataModule(y, dt=1.0, stretch=50.0)
    assert batches(data).unique().tolist() == list(range(8))
    assert next(iter(data.val_dataloader())).unique().tolist() == [8, 9]


def test_batches_depend_on_seed_and_epoch_alone(spirals):
    def data(seed):
        return TrajectoryDataModule(spirals, 0.1, stretch=3.0, batch_size=4, steps_per_epoch=3, seed=seed)

    state = torch.get_rng_state()
    assert torch.equal(batches(data(0), epoch=5), batches(data(0), epoch=5))
    assert not torch.equal(batches(data(0), epoch=5), batches(data(0), epoch=6))
    assert not torch.equal(batches(data(0)), batches(data(1)))
    assert torch.equal(state, torch.get_rng_state())


def test_a_table_keeps_its_names_and_dates():
    table = pd.DataFrame({"level": np.sin(np.arange(200.0))}, pd.date_range("2020", periods=200, freq="h"))
    arguments = TrajectoryDataModule(table).fit_arguments(include_validation=True)
    assert arguments["names"] == ["level"]
    assert (arguments["t"] == table.index).all()


def test_pieces_too_short_to_train_on_are_announced():
    with pytest.warns(FitWarning, match="shorter than stretch"):
        TrajectoryDataModule([torch.randn(length) for length in (30, 30, 100, 100)], 1.0, stretch=80.0)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"stretch": 50.0}, "validation data offers 20. Use stretch <= 19"),
        ({"stretch": 2.0}, "fewer than 16 samples"),
        ({"validation": 0.05}, "Give more data"),
        ({"validation": 1.0}, "strictly between 0 and 1"),
        ({"names": ["a", "b"]}, "2 names for 1 channels"),
        ({"batch_size": 0}, "batch_size must be at least 1"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        TrajectoryDataModule(torch.randn(100), 1.0, **settings)


def test_a_stretch_in_steps_holds_out_enough_of_a_short_record_to_validate_on():
    data = TrajectoryDataModule(torch.randn(134), 1.0, stretch="128 steps", delays=12)
    assert (data.training_record.samples, data.validation_record.samples) == (106, 28)
    with pytest.raises(ValueError, match="Give more data"):
        TrajectoryDataModule(torch.randn(83), 1.0, stretch="128 steps", delays=12)


def test_dates_outside_the_range_of_nanoseconds_reach_the_final_fit():
    dates = np.datetime64("1200-01-01") + 1000 * np.arange(200)
    data = TrajectoryDataModule(np.sin(np.arange(200.0)), t=dates)
    times = data.fit_arguments(include_validation=True)["t"]
    np.testing.assert_array_equal(times, dates)
