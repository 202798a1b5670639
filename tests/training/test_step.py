"""The short cuts of a training step, against the long ways."""

import pytest
import torch
from lightning.pytorch import Callback

import wedmd_torch as wk
from wedmd_torch.training import KoopmanModule, TrajectoryDataModule
from wedmd_torch.training.moments import Moments
from wedmd_torch.training.optimizers import Soap
from wedmd_torch.training.rollouts import few_exponentials, propagate_evenly


def drawn(*shape, seed=0):
    return torch.randn(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


@pytest.mark.parametrize("ridge", [0.0, 0.1])
@pytest.mark.parametrize("causal", [False, True])
@pytest.mark.parametrize("repeated", [False, True])
def test_moments_give_the_generator_of_the_rows_and_its_gradient(repeated, causal, ridge):
    G, D = (drawn(3, 200, 4) * torch.logspace(-3, 3, 4)).requires_grad_(), drawn(3, 200, 3, seed=1).requires_grad_()
    wide = torch.cat([G, 2 * G[..., :1]], -1) if repeated else G
    equations = (wide, D, wide * (1 + 0.3 * drawn(3, 200, 1, seed=2)))[: 2 + causal]
    found = []
    for L in (Moments.of(equations, False).generator(ridge), wk.solve_generator(*equations, ridge=ridge)):
        found.append([L, torch.autograd.grad((wide @ L).square().sum(), [G, D], retain_graph=True)])
    torch.testing.assert_close(*found, rtol=1e-7, atol=1e-8)


def test_even_leads_and_their_gradient_are_those_of_matrix_exp():
    L, x, times = drawn(3, 3).requires_grad_(), drawn(2, 3, seed=1), 0.1 + 0.3 * torch.arange(7, dtype=torch.float64)
    ours = propagate_evenly(x, *few_exponentials(L, torch.stack([times[0], times[1] - times[0]])), 7)
    exact = (x @ torch.linalg.matrix_exp(times[:, None, None] * L)).transpose(0, 1)
    torch.testing.assert_close(*([each, torch.autograd.grad(each.sin().sum(), L)] for each in (ours, exact)))


def test_soap_moves_weights_of_one_shape_as_it_would_each_alone():
    together, apart = ([drawn(3, 3, seed=seed).requires_grad_() for seed in range(3)] for _ in range(2))
    optimizers = [Soap(together, 0.1, 0.1), *(Soap([weight], 0.1, 0.1) for weight in apart)]
    for step in range(25):
        for number in range(2):
            together[number].grad = apart[number].grad = drawn(3, 3, seed=2 * step + number)
        for optimizer in optimizers:
            optimizer.step()
    torch.testing.assert_close(together, apart)
    assert torch.equal(together[2], drawn(3, 3, seed=2)) and not torch.equal(together[0], drawn(3, 3))


@pytest.mark.parametrize("limit", [{}, {"max_steps": 4}, {"limit_train_batches": 5}])
def test_the_logged_loss_is_the_mean_of_the_epoch_s_steps(limit, spirals, trainer):
    class Compare(Callback):
        def on_before_backward(self, trainer, module, loss):
            losses.append(loss.detach())

        def on_train_epoch_end(self, trainer, module):
            logged.append(trainer.callback_metrics["train/loss"])

    losses, logged = [], []
    data = TrajectoryDataModule(spirals, 0.1, batch_size=2, steps_per_epoch=7)
    stock = trainer(callbacks=[Compare()], limit_val_batches=0, **limit)
    stock.fit(KoopmanModule(wk.EncoderDictionary(2, 2, ())), datamodule=data)
    torch.testing.assert_close(logged, [torch.stack(losses).mean()])
