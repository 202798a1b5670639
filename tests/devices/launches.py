"""Launches and reads of one start and of 1,000 on the stand-in: ``python -m tests.devices.launches [NAME ...]``."""

import json
import sys
import warnings
from functools import partial

import numpy as np
import torch

from tests.devices import standin
from tests.forecasters.test_batches import DT, FITS, model_of, question


def cost(call):
    with standin.counting() as counts:
        call()
    return counts["launches"], counts["reads"]


def calls(name, model, count, device):
    """Each kind of call for ``count`` starts. A flow takes the steps of its hardest start, so they are much alike."""
    gains, rows = np.linspace(1, 1 - 1e-6, count)[:, None, None], np.arange(4)

    def asked(length):
        return {
            key: torch.tensor(gains * x).to(device) for key, x in question(name, [0], length, length + rows).items()
        }

    yield "forecast", partial(model.forecast, DT * (24 + rows), **asked(24))
    if name == "predictors":
        yield "short start", partial(model.forecast, DT * (2 + rows), **asked(2))
    state = asked(model.delays + 1)
    x0 = state["history"] if model.delays else state["history"][:, 0]
    past = state["history_u"][:, :-1] if model.delays and model.input_names else None
    yield "simulate", partial(model.simulate, x0, DT * rows, u=state.get("u"), history_u=past)


def costs(name, device):
    model = model_of(name).to(device)
    for (kind, one), (_, many) in zip(*(calls(name, model, count, device) for count in (1, 1000)), strict=True):
        one()  # The first call fills caches.
        yield f"{name}: {kind}", [cost(one), cost(many)]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    gpu = standin.install()
    print(json.dumps({case: counts for name in sys.argv[1:] or FITS for case, counts in costs(name, gpu)}))
