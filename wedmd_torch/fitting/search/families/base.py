"""The protocol of a family: given the diagnosis of a record, which few candidates are worth trying."""

from abc import ABC, abstractmethod
from collections.abc import Generator, Iterable, Iterator, Sequence
from typing import ClassVar

from ...candidate import Candidate
from ..diagnosis import Diagnosis
from ..judge import Judge
from ..trials import Entrant, Trial

Entry = Candidate | Entrant
# Each item is a round of entries. They have been tried by the time that the next round is asked for.
Rounds = Iterator[Sequence[Entry | None]]
# The same, for a part of a family's work that ends with a trial.
Stage = Generator[Sequence[Entry | None], None, Trial | None]

FAMILIES: "dict[str, type[Family]]" = {}


class Family(ABC):
    """Proposes one kind of model. A subclass that sets ``name`` joins every search, and needs only ``opening``.

    Attributes:
        predicts: whether its entries are predictors, which stand beside a Koopman model.
        trials: those of its entries so far.
        borne_out: one of them that has passed a test on the whole record.
        explains_all: whether that test leaves only noise, so that the search can end.
    """

    name: ClassVar[str]
    predicts: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "name" in vars(cls):
            FAMILIES[cls.name] = cls

    def __init__(self, diagnosis: Diagnosis, judge: Judge) -> None:
        self.diagnosis, self.judge, self.options = diagnosis, judge, diagnosis.options
        self.trials: list[Trial] = []
        self.borne_out: Trial | None = None
        self.explains_all = False

    def applies(self) -> bool:
        """Whether it suits the record and the choices that were fixed."""
        return self.options.dictionary is None and not self.diagnosis.is_blank

    @property
    def turn(self) -> float:
        """Families open in this order, so that the likeliest to leave nothing to explain may spare the others."""
        return 5.0

    @property
    def doubts_the_noise(self) -> bool:
        """Whether it opens even when only noise seems to be left, because it might explain that."""
        return False

    def opens_behind(self, leader: Trial) -> bool:
        """Whether it opens although ``leader`` seems to be at the level of the noise: it may be simpler, or cheap."""
        return False

    @abstractmethod
    def opening(self) -> Rounds:
        """The candidates that are always tried."""

    def refinements(self) -> Rounds:
        """Those that are tried for as long as the family may still win."""
        return iter(())

    @property
    def best(self) -> Trial | None:
        """Its trial of least error."""
        return self.judge.best(self.trials)

    @property
    def leader(self) -> Trial | None:
        """Its simplest trial that is as good as any."""
        return self.judge.preferred(self.trials)

    def best_of(self, entries: Iterable[Entry | None], *rivals: Trial | None) -> Stage:
        """One round. ``yield from`` it gives the best of ``entries`` and of the earlier ``rivals``."""
        before = len(self.trials)
        yield list(entries)
        return self.judge.best([*rivals, *self.trials[before:]])


def candidate_of(trial: Trial) -> Candidate:
    """The entry of a trial of a weak-form candidate."""
    assert isinstance(trial.entry, Candidate)
    return trial.entry
