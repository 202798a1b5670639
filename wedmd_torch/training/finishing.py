"""A last few steps on all the data. A short record cannot spare its held-out part once that has chosen the epoch."""

import copy
from typing import TYPE_CHECKING, Any

import torch

from ..data.checks import count
from .data import TrajectoryDataModule
from .optimizers import configured

if TYPE_CHECKING:
    from .module import KoopmanModule

# The learning rate starts at this share of that of the training, and falls to zero.
RATE_SHARE = 0.3
# A phase of the objective at which its rollouts have their full length.
_LATE = 1 << 20


def check_steps(steps: Any, data: Any, include_validation: bool) -> int:
    """``steps``, if they can be taken."""
    if count("steps", steps) and not (include_validation and isinstance(data, TrajectoryDataModule)):
        raise ValueError(
            "steps trains on the held-out data too, so it needs include_validation and a TrajectoryDataModule. "
            "Set it to 0 otherwise."
        )
    return int(steps)


def finished(module: "KoopmanModule", data: TrajectoryDataModule, steps: int, device: torch.device) -> "KoopmanModule":
    """A copy of ``module`` after so many more ``steps``, on batches of all of ``data``."""
    module = copy.deepcopy(module).to(device).train()
    module._begin(module._surveyed(data))
    settings = {**module.hparams, "learning_rate": RATE_SHARE * module.hparams["learning_rate"]}
    weights = [weight for weight in module.parameters() if weight.requires_grad]
    parts = configured(weights, settings, steps)
    with torch.enable_grad(), torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(data.seed)
        for step, given in enumerate(data.batches_of_all(steps)):
            y, w, _ = module._stretches(given)
            parts["optimizer"].zero_grad()
            module._step_terms(y, w, _LATE + step, distributed=False)["loss"].backward()
            torch.nn.utils.clip_grad_norm_(weights, 1.0)
            parts["optimizer"].step()
            parts["lr_scheduler"]["scheduler"].step()
    module._check_finite()
    return module
