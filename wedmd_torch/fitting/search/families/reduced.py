"""A small nonlinear state under many channels, which are read back from it by the same polynomials."""

import torch

from ....data.channels import MAX_PLAIN_CHANNELS
from ....data.embedding import Embedding
from .base import Rounds
from .polynomials import Polynomials

MOST_STATES = 4


class Reduced(Polynomials):
    name = "a reduced state"
    # The way back to the channels may hold many harmonics of the state.
    most_order = 9

    def applies(self) -> bool:
        is_sde = self.diagnosis.rules.is_causal and self.options.estimator == "causal"
        return super().applies() and self.diagnosis.channels > 2 and not self.options.delays and not is_sde

    @property
    def turn(self) -> float:
        return 2.5

    def opening(self) -> Rounds:
        diagnosis, found = self.diagnosis, self.diagnosis.delays(1)
        states = [found.embedding.leading(rank) for rank in found.ranks if rank < diagnosis.channels][:MOST_STATES]
        if diagnosis.channels > MAX_PLAIN_CHANNELS and not diagnosis.held_out.units.channels.principal:
            # Many channels that share little are someone's modes. At unit variance, only their order tells the first.
            whole = Embedding(projection=torch.diag(found.spreads.new_ones(diagnosis.channels)))
            states = [whole.leading(rank) for rank in (3, 2)]
        yield from self.opened(states, diagnosis.couplings[:1])
