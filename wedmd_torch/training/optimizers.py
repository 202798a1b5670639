"""The optimisers of a training, and their schedule."""

import math
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..data.checks import to_double

# SOAP leaves a longer side of a weight as it is, and turns the others anew after so many steps.
LONGEST_SIDE, REFRESH = 512, 10


class Soap(torch.optim.Optimizer):
    """AdamW in the eigenvectors of each weight's row and column gradient covariances (Vyas et al., 2024).

    That is nearly a second-order step, which small networks need in order to fit precisely.
    """

    def __init__(self, parameters: Iterable[Tensor], lr: float, weight_decay: float) -> None:
        # Gradients fall by orders of magnitude, and a long memory of them would hold the steps back.
        super().__init__(parameters, {"lr": lr, "betas": (0.9, 0.9), "weight_decay": weight_decay})

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = None if closure is None else closure()
        for group in self.param_groups:
            # A step is a long chain of small operations, so weights of one shape share it. The first holds the state.
            alike: dict[tuple[Any, ...], list[Tensor]] = {}
            for weight in group["params"]:
                alike.setdefault((weight.shape, weight.dtype, weight.device), []).append(weight)
            for weights in alike.values():
                with torch.no_grad(), torch.autocast(weights[0].device.type, enabled=False):
                    self._update(weights, group)
        return loss

    def _update(self, weights: list[Tensor], group: Mapping[str, Any]) -> None:
        state, (first, second), shape = self.state[weights[0]], group["betas"], weights[0].shape
        gradient = torch.stack([torch.zeros_like(weight) if weight.grad is None else weight.grad for weight in weights])
        gradient = gradient.reshape(len(weights), *shape[:1] or (1,), -1)
        if not state:
            state.update(step=0, mean=torch.zeros_like(gradient), square=torch.zeros_like(gradient))
            for side, size in zip(("rows", "columns"), gradient.shape[1:], strict=True):
                if 1 < size <= LONGEST_SIDE:
                    state[side] = gradient.new_zeros(len(weights), size, size)
                    state[f"{side} basis"] = torch.diag_embed(gradient.new_ones(len(weights), size))
        for axis, (side, factor) in enumerate({"rows": gradient, "columns": gradient.mT}.items()):
            if side in state:
                state[side].baddbmm_(factor, factor.mT, beta=second, alpha=1 - second)
                if state["step"] and state["step"] % REFRESH == 0:
                    _turn(state, side, axis)
        state["step"] += 1
        rows, columns = state.get("rows basis"), state.get("columns basis")
        into = [None if rows is None else rows.mT, columns]
        turned, mean = _between(gradient, *into), _between(state["mean"].lerp_(gradient, 1 - first), *into)
        change = mean / state["square"].lerp_(turned.square(), 1 - second).sqrt().add_(1e-12)
        changes = _between(change, rows, None if columns is None else columns.mT).view(-1, *shape).unbind()
        rate = group["lr"] * math.sqrt(1 - second ** state["step"]) / (1 - first ** state["step"])
        for weight, change in zip(weights, changes, strict=True):
            if weight.grad is not None:
                if group["weight_decay"]:
                    weight.mul_(1 - group["lr"] * group["weight_decay"])
                weight.sub_(change, alpha=rate)


def _between(matrices: Tensor, left: Tensor | None, right: Tensor | None) -> Tensor:
    matrices = matrices if left is None else left.bmm(matrices)
    return matrices if right is None else matrices.bmm(right)


def _turn(state: dict[str, Any], side: str, axis: int) -> None:
    """Take the present eigenvectors of one side, and carry the second moments over to them."""
    old, covariance = state[f"{side} basis"], to_double(state[side]).nan_to_num(0.0, 0.0, 0.0)
    new = state[f"{side} basis"] = torch.linalg.eigh(covariance).eigenvectors.to(old.dtype).to(old.device).contiguous()
    shares = (new.mT @ old).square()
    state["square"] = state["square"] @ shares.mT if axis else shares @ state["square"]


METHODS: dict[str, Any] = {"adamw": partial(torch.optim.AdamW, betas=(0.9, 0.99), foreach=True), "soap": Soap}


def configured(parameters: Iterable[Tensor], settings: Mapping[str, Any], steps: float) -> dict[str, Any]:
    """The optimiser of ``settings`` with its schedule, as Lightning takes them. ``steps`` is that of a cosine."""
    optimizer = METHODS[settings["method"]](
        parameters, settings["learning_rate"], weight_decay=settings["weight_decay"]
    )
    schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: _rate_factor(step, steps))
    return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}


def _rate_factor(step: int, steps: float) -> float:
    warmup = min(30, 1 + steps / 10)
    return min((step + 1) / warmup, 0.5 + 0.5 * math.cos(math.pi * min(step / steps, 1)))
