"""Whether a record is that of a linear structure which only noise shakes, so that no other model need be tried."""

import torch
from scipy.stats import chi2
from torch import Tensor

from ...data.record import Record, Segment
from ...dictionaries import MonomialDictionary
from ...estimation.identification import Identified
from ...estimation.innovations import summed_spread
from ...estimation.modal_form import ModalForm
from ...estimation.regression import used, whitening_basis
from ...estimation.source import Source
from ...estimation.taps import root_of
from .timescales import structureless

# On fewer samples the tests have too little power to rule other models out.
LEAST_SAMPLES = 2000
# A few tones put their power in fewer lines of the periodogram than this.
LEAST_LINES = 6
# Variances that should be equal may differ by this factor.
STEADY = 3.0
# A state that moves the channels by less than this share of their one-step error is hidden.
HIDDEN = 0.3
SIGNIFICANCE = 1e-3
TESTED_STATES = 6


def is_steady(record: Record) -> bool:
    """Whether the longest segment neither dies away nor grows."""
    early, late = (float(half.var(0, correction=0).sum()) for half in record.longest.values.tensor_split(2))
    return max(early, late) < STEADY * min(early, late)


def looks_shaken(record: Record) -> bool:
    """A quick look: the record neither dies away nor grows, and it is more than a few tones."""
    y = record.longest.values
    if record.samples < LEAST_SAMPLES or record.longest.inputs.shape[1] or len(y) < 8 * LEAST_LINES:
        return False
    power = torch.fft.rfft(y - y.mean(0), dim=0).abs().square().sum(1)
    return is_steady(record) and bool(power.sum() ** 2 > LEAST_LINES * power.square().sum())


def is_ambient(source: Source, found: Identified) -> bool:
    """Whether ``found`` has resonances with hidden states, noise sustains them, and its errors hold nothing more."""
    system = found.system
    seen = torch.linalg.svdvals(root_of(system.prior_covariance) @ system.C @ system.whitener)
    if int((seen > HIDDEN).sum()) == len(system.A):
        return False
    runs = [system.filter(y, u) for y, u in source.batches]
    states = torch.cat([run.states[:, :-1].flatten(0, 1) for run in runs])
    if not _are_unforeseeable(torch.cat([run.errors.flatten(0, 1) for run in runs]) @ system.whitener, states):
        return False
    modal = ModalForm.of(system)
    poles = found.poles.nearest(modal.rates)
    ringing = poles.borne_out & poles.rings
    sustained = summed_spread(system.A, system.K.T @ system.noise @ system.K, source.typical_length)
    unsustained = STEADY * modal.variances(sustained) < modal.variances(states.T.cov())
    return bool(ringing.any() & ~(unsustained & ringing).any())


def _are_unforeseeable(errors: Tensor, states: Tensor) -> bool:
    """Whether whitened ``errors`` ``(T, c)`` are white noise, on which the ``states`` ``(T, r)`` have no bearing."""
    if structureless(Record([Segment(errors, errors[:, :0])], 1.0, [0.0])) != "white noise":
        return False
    # The leading states are the best predicted ones. Their products must predict neither the errors nor their size.
    leading = states[:, :TESTED_STATES]
    leading = (leading - leading.mean(0)) / leading.std(0)
    terms = MonomialDictionary(leading.shape[1], 3, True).to(leading.device)(leading)
    basis, sizes = whitening_basis(terms), errors.square().sum(1, keepdim=True)
    explained = (terms @ basis).T @ torch.cat([errors, (sizes - sizes.mean()) / sizes.std()], 1)
    return bool(explained.square().sum() < chi2.isf(SIGNIFICANCE, int(used(basis).sum()) * explained.shape[1]))
