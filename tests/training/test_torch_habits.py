"""What users of torch and Lightning do to any module."""

import copy
import io

import pytest
import torch
from lightning.pytorch import Callback
from torch import nn

import wedmd_torch as wk
from wedmd_torch.training import KoopmanModule, TrajectoryDataModule

pytestmark = pytest.mark.filterwarnings("ignore:.*(many workers|LeafSpec|no logger configured)")


def encoder(**options):
    torch.manual_seed(0)
    return wk.EncoderDictionary(2, 2, (4,), **options)


@pytest.fixture
def data(spirals):
    return TrajectoryDataModule(100 + 10 * spirals, 0.1, batch_size=4, steps_per_epoch=2)


@pytest.mark.filterwarnings("ignore::wedmd_torch.FitWarning")
def test_training_mode_does_not_change_a_fitted_model(spirals):
    dictionary = encoder(encoder=nn.Sequential(nn.Linear(2, 2), nn.BatchNorm1d(2), nn.Dropout(0.5)))
    model = wk.fit(spirals, 0.1, dictionary=dictionary, support=0.8, forecaster="linear")
    x0, times = spirals[:, 0], torch.tensor([0.0, 1.0])
    before = model.simulate(x0, times)
    assert nn.Sequential(model).train()[0].training
    assert torch.equal(model.simulate(x0, times), before)
    torch.testing.assert_close(model.linear_forecaster().train()(x0, times), before)


def test_a_compiled_dictionary_trains_and_saves_as_a_plain_one(data, trainer, tmp_path):
    plain, compiled = KoopmanModule(encoder()), KoopmanModule(torch.compile(encoder(), backend="eager"))
    for module in (plain, compiled):
        with torch.compiler.set_stance("force_eager"):
            (stock := trainer()).fit(module, datamodule=data)
    stock.save_checkpoint(tmp_path / "compiled.ckpt")
    compiled.to_model(data).save(tmp_path / "model")
    for again in (KoopmanModule.load_from_checkpoint(tmp_path / "compiled.ckpt"), wk.load(tmp_path / "model")):
        torch.testing.assert_close(again.dictionary.state_dict(), plain.dictionary.state_dict(), check_dtype=False)
    assert plain.dictionary.mean.min() > 90


def test_an_encoder_inside_another_module_is_normalised_to_what_reaches_it(data):
    module = KoopmanModule(nn.Sequential(nn.Hardtanh(0, 100), encoder()))
    module.prepare(data)
    torch.testing.assert_close(module.dictionary[1].mean, data.reference_batch().clamp(0, 100).mean((0, 1)).float())


def test_a_term_added_in_losses_counts_in_validation_and_testing(data, trainer):
    class Penalised(KoopmanModule):
        def losses(self, y):
            terms = super().losses(y)
            return terms | {"loss": terms["loss"] + 7, "mine": y.mean()}

    for stage, run in {"val": trainer().validate, "test": trainer().test}.items():
        plain, mine = (run(kind(encoder()), datamodule=data, verbose=False)[0] for kind in (KoopmanModule, Penalised))
        assert mine[f"{stage}/loss"] == pytest.approx(plain[f"{stage}/loss"] + 7)
        assert mine[f"{stage}/mine"] == pytest.approx(next(iter(data.val_dataloader())).mean().item())


def test_a_trained_module_is_saved_and_copied_without_its_data(trainer):
    y = torch.randn(40, 200, 2, generator=torch.Generator().manual_seed(0)).cumsum(1)
    module = KoopmanModule(encoder())
    trainer(limit_val_batches=0).fit(module, datamodule=TrajectoryDataModule(y, 0.1, batch_size=4, steps_per_epoch=1))
    for original in (module, copy.deepcopy(module)):
        torch.save(original, file := io.BytesIO())
        assert file.tell() < y.nbytes / 2
        again = torch.load(io.BytesIO(file.getvalue()), weights_only=False)
        assert torch.equal(again(y[:2]), module(y[:2]))
    again.dictionary.encoder[0].bias.data += 1
    assert again.losses(y[:2])["loss"] != module.losses(y[:2])["loss"]
    with pytest.raises(RuntimeError, match="no generator for its present weights"):
        again(y[:2])


def test_overfit_batches_repeats_the_same_batches(data, trainer):
    seen = []

    class Note(Callback):
        def on_train_batch_start(self, trainer, module, batch, number):
            seen.append(batch)

    trainer(overfit_batches=2, max_epochs=2, callbacks=[Note()]).fit(KoopmanModule(encoder()), datamodule=data)
    assert torch.equal(torch.cat(seen[:2]), torch.cat(seen[2:])) and not torch.equal(*seen[:2])


@pytest.mark.parametrize("dictionary", [lambda: encoder(activation="tanh"), lambda: wk.HermiteDictionary(2, 1)])
def test_a_checkpoint_alone_gives_the_losses_and_forecasts_of_its_module(dictionary, data, trainer, tmp_path):
    module, stock, y = KoopmanModule(dictionary()), trainer(), next(iter(data.val_dataloader()))
    stock.fit(module, datamodule=data)
    stock.save_checkpoint(path := tmp_path / "saved.ckpt")
    module.trainer = None  # Its step chooses the windows of the terms.
    for source in (path, io.BytesIO(path.read_bytes())):
        again = KoopmanModule.load_from_checkpoint(source)
        torch.testing.assert_close((again.losses(y), again(y)), (module.losses(y), module(y)), atol=0, rtol=0)

    released = torch.load(path)
    del released["wedmd_module"]
    torch.save(released, path)
    with pytest.raises(ValueError, match="dictionary=module"):
        KoopmanModule.load_from_checkpoint(path)
    with pytest.raises(RuntimeError, match=r"module\.prepare\(data\)"):
        KoopmanModule.load_from_checkpoint(path, dictionary=dictionary()).losses(y)
