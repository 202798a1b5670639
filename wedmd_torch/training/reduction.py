"""Samples too wide for the final fit, which holds covariances of whole states: it takes their leading components."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor, nn

from ..data.channels import Channels
from ..data.embedding import Embedding
from ..data.record import Record, Segment
from ..data.sample_form import SampleForm
from ..dictionaries.reduced import reduced
from ..fitting.preparation import labels
from ..model.model import KoopmanModel
from ..model.storage.modules import working_copy
from .refit import Refit

# A state of more values than the first is reduced to the second.
WIDEST, REDUCED = 2048, 1024
SAMPLED_ROWS = 1024


@torch.no_grad()
def within_width(make: Callable[[nn.Module, Refit], KoopmanModel], dictionary: nn.Module, refit: Refit) -> KoopmanModel:
    """The model that ``make`` gives of ``dictionary``. If the states are too wide, it works in fewer channels."""
    data, delays = refit.data, refit.choices["delays"]
    taps = 1 + delays if isinstance(delays, int) else 1
    channels = data.record.longest.values.shape[1]
    if taps * channels <= WIDEST or REDUCED // taps < 2:
        return make(dictionary, refit)
    inner = working_copy(dictionary, data.record.longest.values.device)
    plain, basis = _components(inner, data.record, taps)
    outer = reduced(inner, basis)

    def narrowed(segment: Segment) -> Segment:
        return replace(segment, values=outer.coordinates(segment.values.to(basis.device).double()))

    narrow = replace(
        data,
        record=replace(data.record, segments=list(map(narrowed, data.record.segments))),
        groups=lambda: ([narrowed(part) for part in group] for group in data.groups()),
        names=None,
        form=SampleForm(),
    )
    choices = {key: value for key, value in refit.choices.items() if key != "names"}
    model = make(outer, Refit(narrow, choices))

    samples = data.record.scattered(4 * SAMPLED_ROWS)[0]
    left = (samples - outer.coordinates(samples) @ basis).square().mean(0)
    units = Channels(0 * plain.center, plain.scale, left, basis.T / basis[0].square().sum(), basis, principal=True)
    about = replace(model._about(), names=labels(data, refit.choices.get("names"), None)[0], form=data.form)
    about.summary["notes"].append(
        f"The model keeps {len(basis)} principal components of the {channels} channels. They hold "
        f"{1 - float(left.sum() / plain.scale.square().sum()):.1%} of the variance, noise included."
    )
    return KoopmanModel(replace(model._fitted, channels=units), about, data.device)


def _components(dictionary: nn.Module, record: Record, taps: int) -> tuple[Channels, Tensor]:
    """The channels as given, and orthogonal rows ``(c, d)`` that span most of the samples and of their decodings."""
    step = max(1, record.samples // SAMPLED_ROWS) | 1
    stacks = torch.cat([Embedding(taps).stack(part.values)[::step] for part in record.segments if len(part) >= taps])
    plain = Channels.as_given(record.scattered(4 * SAMPLED_ROWS)[0])
    rows = [stacks[:, -1]]
    if (decode := getattr(dictionary, "decode", None)) is not None:
        # Forecasts are decodings. These have no noise, so they also show directions that the samples' noise hides.
        rows += [decode(dictionary(part.flatten(1)))[:, -len(plain.center) :] for part in stacks.split(64)]
    centred = torch.cat(rows) - plain.center
    _, sizes, directions = torch.linalg.svd(centred, full_matrices=False)
    # The mean is one of the rows, and no offset: a dictionary without a constant could not give an offset back.
    basis = torch.linalg.qr(torch.cat([plain.center[None], directions[: REDUCED // taps - 1]]).T).Q.T.contiguous()
    return plain, basis * (sizes[0] / len(centred) ** 0.5).clamp_min(1e-150)
