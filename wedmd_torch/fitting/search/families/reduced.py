"""A small nonlinear state under many channels, which are read back from it by the same polynomials."""

from .base import Rounds
from .polynomials import Polynomials

MOST_STATES = 4


class Reduced(Polynomials):
    name = "a reduced state"

    def applies(self) -> bool:
        is_sde = self.diagnosis.rules.is_causal and self.options.estimator == "causal"
        return super().applies() and self.diagnosis.channels > 2 and not self.options.delays and not is_sde

    @property
    def turn(self) -> float:
        return 2.5

    def opening(self) -> Rounds:
        found = self.diagnosis.delays(1)
        ranks = [rank for rank in found.ranks if rank < self.diagnosis.channels][:MOST_STATES]
        yield from self.opened([found.embedding.leading(rank) for rank in ranks], self.diagnosis.couplings[:1])
