"""Training on the user's own loaders, and the final fit in pieces."""

import pytest
import torch
from lightning.pytorch import LightningDataModule
from torch.utils.data import DataLoader, IterableDataset, SubsetRandomSampler, TensorDataset

import wedmd_torch as wk
from wedmd_torch import systems
from wedmd_torch.training import KoopmanModule, TrajectoryDataModule, batches, refit

pytestmark = pytest.mark.filterwarnings("ignore:.*(many workers|LeafSpec|no logger configured|val_dataloader)")
TOLD = {"support": 0.8, "overlap": 0.5, "estimator": "least_squares", "forecaster": "linear"}


class Stream(IterableDataset):
    def __init__(self, items, endless=False):
        self.items, self.endless = items, endless

    def __iter__(self):
        yield from self.items
        while self.endless:
            yield from self.items


class Own(LightningDataModule):
    def __init__(self, y):
        super().__init__()
        self.y = y

    def train_dataloader(self):
        return DataLoader(self.y[:16], 4)

    def val_dataloader(self):
        return DataLoader(self.y[16:], 4)


LOADERS = {
    "tensor": lambda y: DataLoader(y[:16], 4),
    "labelled": lambda y: DataLoader(TensorDataset(y[:16], torch.arange(16)), 4),
    "mapping of arrays": lambda y: DataLoader([{"y": x.numpy(), "name": "a"} for x in y[:16]], 4),
    "images": lambda y: DataLoader(y[:16, :, None, :], 4),
    "iterable": lambda y: DataLoader(Stream(y[:16]), 4),
    "generator": lambda y: (part for part in y[:16].split(4)),
    "data module": Own,
}


def linear(**options):
    return KoopmanModule(wk.MonomialDictionary(2, 1, True), 0.8, **{"dt": 0.1} | options)


@pytest.mark.parametrize("kind", LOADERS)
def test_every_kind_of_loader_trains_as_a_loop_over_its_batches_does(kind, spirals, trainer):
    def made():
        torch.manual_seed(0)
        return KoopmanModule(wk.EncoderDictionary(2, 2, (4,)), 0.8, dt=0.1, schedule="constant")

    module, by_hand = made(), made()
    trainer(precision=64, num_sanity_val_steps=0).fit(module, LOADERS[kind](spirals))
    by_hand.prepare(LOADERS[kind](spirals), "64-true")
    optimizer = torch.optim.AdamW(by_hand.parameters(), betas=(0.9, 0.99), weight_decay=0)
    for step, y in enumerate(spirals[:16].split(4)):
        optimizer.param_groups[0]["lr"] = 0.01 * (step + 1) / 30
        optimizer.zero_grad()
        by_hand._step_terms(y, y[..., :0], step, distributed=False)["loss"].backward()
        torch.nn.utils.clip_grad_norm_(by_hand.parameters(), 1.0)
        optimizer.step()
    torch.testing.assert_close(module.state_dict(), by_hand.state_dict())
    torch.testing.assert_close(module.dictionary.mean, spirals[:16].mean((0, 1)))
    whole = wk.fit(spirals[:16], 0.1, dictionary=module.dictionary, **TOLD)
    torch.testing.assert_close(module.to_model(LOADERS[kind](spirals)).generator, whole.generator)


def test_testing_and_predicting_use_the_generator_of_the_training_data(spirals, trainer):
    module, stock = linear(), trainer()
    stock.fit(module, DataLoader(spirals, 10))
    times = 0.1 * torch.arange(61.0)
    circles = torch.arange(1, 4.0)[:, None, None] * torch.stack([times.cos(), -times.sin()], 1)
    forecast = torch.cat(stock.predict(module, DataLoader(circles[:, :, None], 2)))
    torch.testing.assert_close(forecast[:, :, 0], circles * torch.exp(-0.1 * times)[:, None], atol=0.03, rtol=0)
    whole, cut, alike = (
        stock.test(module, DataLoader(y, size), verbose=False)[0]
        for y, size in [(circles, 3), (circles, 2), (spirals, 20)]
    )
    assert cut == pytest.approx(whole, rel=1e-4)
    assert alike["test/forecast_error"] < 0.03 < 0.2 < whole["test/forecast_error"]


def test_the_data_module_tests_and_predicts_on_its_held_out_part(spirals, trainer):
    data = TrajectoryDataModule(spirals, 0.1, validation=0.5, batch_size=1)
    forecast = torch.cat(trainer().predict(linear(), datamodule=data))
    torch.testing.assert_close(forecast, spirals[10:].float(), atol=0.07, rtol=0)


def test_stretches_may_differ_in_length_between_batches(spirals, trainer):
    stock, ragged = trainer(), [spirals[:8], spirals[8:16, :50]]
    stock.fit(linear(), DataLoader(ragged, None), DataLoader([spirals[16:, :20]], None))
    assert stock.callback_metrics["val/forecast_error"] < 0.05


def test_the_sample_of_a_loader_is_from_all_that_its_sampler_allows(monkeypatch):
    monkeypatch.setattr(batches, "SAMPLED_STRETCHES", 20)
    y, state = torch.arange(400.0)[:, None].expand(-1, 3), torch.get_rng_state()
    assert batches.sampled(DataLoader(y, 2)).y.std() > 80
    odd = DataLoader(y, 2, sampler=SubsetRandomSampler(range(1, 400, 2)))
    assert (batches.sampled(odd).y % 2 == 1).all() and torch.equal(batches.sampled(odd).y, batches.sampled(odd).y)
    assert torch.equal(state, torch.get_rng_state())


def test_an_endless_loader_is_fitted_in_part_and_the_model_says_so(spirals, monkeypatch):
    monkeypatch.setattr(refit, "MOST_BATCHES", 3)
    monkeypatch.setattr(batches, "SAMPLED_STRETCHES", 4)
    module, endless = linear(), DataLoader(Stream(spirals, endless=True), 2)
    model = module.to_model(endless)
    assert len(model.spans) == 6 and "only its first 3 batches" in str(model)
    assert len(module.to_model(endless, batches=2).spans) == 4
    assert len(module.to_model(iter(spirals.split(5)), batches=9).spans) == 20


@pytest.mark.parametrize("delays", [0, 2, None], ids=["plain", "delays", "loader"])
def test_a_record_too_long_to_keep_is_fitted_whole_and_continued_on_its_clock(delays, monkeypatch):
    run = systems.simulate(systems.ForcedLinear(), 4, dt=0.1, duration=20, measurement_noise=0.01)
    y, u, t = run.values.float(), run.inputs.float(), run.times + 7
    dictionary, inputs = wk.MonomialDictionary(2 * (delays or 0) + 2, 1, True), {"hold": "zero", "coupling": "additive"}
    whole = wk.fit(y.double(), t=t, u=u.double(), dictionary=dictionary, delays=delays or 0, **TOLD, **inputs)
    monkeypatch.setattr(refit, "RETAINED_VALUES", 600)
    module = KoopmanModule(dictionary, 0.8, dt=0.1, **inputs)
    if delays is None:
        model = module.to_model(DataLoader([{"y": a, "u": b} for a, b in zip(y, u, strict=True)]))
        assert model.spans == [(0, 20)]
    else:
        model = module.to_model(TrajectoryDataModule(y, t=t, u=u, delays=delays), include_validation=True)
        assert model.spans == [pytest.approx((22.1, 27))] * 4
    torch.testing.assert_close(model.eigenvalues, whole.eigenvalues)


@pytest.mark.parametrize(
    ("batch", "options", "message"),
    [
        (torch.rand(2, 30, 2), {"dt": None}, r"KoopmanModule\(dictionary, dt="),
        (torch.rand(2, 8, 2), {}, "a stretch has 8"),
        (torch.rand(30), {}, r"shaped \(30,\)"),
        (torch.rand(2, 30, 2) / 0, {}, "Cut the stretches around gaps"),
        ({"x": torch.rand(2, 30, 2)}, {}, r"has the keys \['x'\]"),
        ({"y": torch.rand(2, 30, 2), "u": torch.rand(2, 1)}, {}, "one row for each sample"),
        ([torch.rand(2, 30, 2), torch.rand(2, 30)], {}, "A tuple does not say"),
        (torch.rand(2, 30, 2), {"coupling": "bilinear"}, "the data have none"),
    ],
)
def test_bad_batches_are_named(batch, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        linear(**options).prepare([batch])


def test_data_unlike_those_of_training_are_refused(spirals):
    module = linear()
    module.prepare([spirals])
    with pytest.raises(ValueError, match=r"1 input\(s\), but the training data have 2 and 0"):
        module(spirals, spirals[..., 0])
    with pytest.raises(ValueError, match="holds NaN"):
        module.losses(spirals / 0)
    with pytest.raises(ValueError, match=r"sampled at 0\.2"):
        module.prepare(TrajectoryDataModule(spirals, 0.2))
