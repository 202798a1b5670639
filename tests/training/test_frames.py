import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader

import wedmd_torch as wk
from wedmd_torch import systems
from wedmd_torch.files import read_recording
from wedmd_torch.training import KoopmanModule, TrajectoryDataModule, reduction

pytestmark = pytest.mark.filterwarnings("ignore:.*(LeafSpec|workers)")
TIMES = 0.1 * torch.arange(24.0).double()


@pytest.fixture(scope="module")
def waves():
    """11 films ``(24, 6, 9)`` of a wave that travels at the angular frequency 2."""
    phases = 6.3 * torch.rand(11, 1, 1, 1, generator=torch.Generator().manual_seed(0))
    return torch.sin(0.3 * torch.arange(6)[:, None] + 0.7 * torch.arange(9) - 2 * TIMES[:, None, None] + phases)


def test_a_film_keeps_its_shape_from_batches_to_the_saved_model(waves, trainer, tmp_path):
    torch.manual_seed(0)
    data = TrajectoryDataModule(waves[1:] + 0.05 * torch.randn(10, 24, 6, 9), 0.1, batch_size=4, steps_per_epoch=80)
    module, fitting = KoopmanModule(wk.ConvolutionalDictionary((6, 9), 2), 0.6), trainer()
    fitting.fit(module, datamodule=data)
    assert fitting.predict(module, datamodule=data)[0].shape == (2, 24, 6, 9)
    module.to_model(data).save(tmp_path / "film.safetensors")
    model = wk.load(tmp_path / "film.safetensors")
    assert (model.simulate(waves[0, 0], TIMES) - waves[0]).norm() < 0.1 * waves[0].norm()
    assert model.modes.shape == (3, 6, 9) and model.eigenvalues.imag.max() == pytest.approx(2, abs=0.03)
    again = KoopmanModule.load_from_checkpoint(fitting.checkpoint_callback.best_model_path)
    torch.testing.assert_close(again(waves[:1]), module(waves[:1]))


def test_the_frames_of_a_loader_come_back_in_their_shape(waves):
    model = KoopmanModule(wk.ConvolutionalDictionary((6, 9), 2), dt=0.1).to_model(DataLoader(waves, 4))
    assert model.simulate(waves[0, 0], TIMES).shape == (24, 6, 9)


def test_delays_stack_whole_frames_oldest_first(waves):
    batch = TrajectoryDataModule(waves, 0.1, delays=2).reference_batch()
    assert torch.equal(batch[0, 0], waves[0, :3]) and torch.equal(batch[0, :, -1], waves[0, 2:])
    arguments = TrajectoryDataModule(waves.flatten(0, 1), 0.1, sample_shape=(6, 9)).fit_arguments(True)
    assert torch.equal(arguments["y"], waves.flatten(0, 1)) and arguments["sample_shape"] == (6, 9)


class Projection(torch.nn.Module):
    """The coordinates of a stack of frames in a basis that holds it exactly."""

    def __init__(self, stacks):
        super().__init__()
        self.register_buffer("basis", torch.linalg.svd(stacks, full_matrices=False).Vh[:2].contiguous())

    def forward(self, z):
        return z @ self.basis.T.to(z.dtype)

    def decode(self, observables):
        return observables @ self.basis.to(observables.dtype)


@pytest.mark.parametrize(("dynamics", "delays"), [("linear", 0), ("linear", 1), ("amplitude", 1)])
def test_frames_too_wide_for_the_fit_are_forecast_through_their_components(
    dynamics, delays, waves, monkeypatch, tmp_path
):
    monkeypatch.setattr(reduction, "WIDEST", 50)
    monkeypatch.setattr(reduction, "REDUCED", 8)
    data = TrajectoryDataModule(waves[1:], 0.1, delays=delays)
    dictionary = Projection(data.reference_batch().flatten(2).flatten(0, 1))
    KoopmanModule(dictionary, 1.0, dynamics=dynamics).to_model(data).save(tmp_path / "wide.safetensors")
    model = wk.load(tmp_path / "wide.safetensors", dictionary=dictionary)
    forecast = model.forecast(TIMES[4:], history=waves[0, :4])
    assert (forecast - waves[0, 4:]).norm() < 0.01 * waves[0, 4:].norm()
    assert f"keeps {8 // (delays + 1)} principal components of the 54" in model.describe()


def test_the_filmed_rod_points_along_the_angle_and_hides_the_speed():
    frames = systems.PendulumVideo(size=41).observe(torch.tensor([[0.0, 1.0], [torch.pi / 2, 0], [torch.pi / 2, 2]]))
    assert frames[0, 20:37, 20].min() > 0.999 and frames[0, :12].max() < 1e-3
    torch.testing.assert_close(frames[1], frames[0].T, atol=1e-4, rtol=0)
    assert torch.equal(frames[1], frames[2])


def test_files_tell_the_shape_of_their_frames(waves, tmp_path):
    np.savez(tmp_path / "timed.npz", t=TIMES, y=waves)
    np.save(tmp_path / "one.npy", waves[0])
    timed, one = read_recording(tmp_path / "timed.npz"), read_recording(tmp_path / "one.npy", sample_shape="6,9")
    assert timed.sample_shape == one.sample_shape == (6, 9)
    np.testing.assert_array_equal([*timed.values, *one.values], torch.cat([waves, waves[:1]]).flatten(2))
    with pytest.raises(ValueError, match="has 20 points"):
        read_recording(tmp_path / "one.npy", sample_shape=(4, 5), dt=1)


def test_the_picture_of_frames_shows_the_record_and_its_forecast(waves):
    model = KoopmanModule(Projection(waves.flatten(2).flatten(0, 1)), 1.0).to_model(TrajectoryDataModule(waves, 0.1))
    data, fitted = np.reshape(wk.plots.frames(model, times=[3.0]).axes, (2, -1))
    np.testing.assert_allclose(data[0].images[0].get_array(), waves[0, 0])
    np.testing.assert_allclose(fitted[-1].images[0].get_array(), model.forecast([3.0])[0, 0], atol=1e-6)
    assert not data[-1].images and fitted[-1].get_xlabel() == "forecast"
