"""``fit``: check the arguments, choose what is open, fit the whole record, and say what happened."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import nn

from ..data.arguments import Excerpt, parse
from ..data.checks import announce
from ..data.outliers import without_spikes
from ..model.model import About, KoopmanModel
from ..model.storage.modules import working_copy
from ..weak.windows import OVERLAP, TAU
from .choosing import chosen_fit
from .keywords import Options
from .preparation import check_sizes, labels, units_for, with_inputs_checked
from .searched import Progress


@torch.no_grad()
def fit(
    y: Any,
    dt: float | None = None,
    *,
    t: Any = None,
    u: Any = None,
    dictionary: nn.Module | None = None,
    support: float | str = "validation",
    overlap: float = OVERLAP,
    tau: float = TAU,
    estimator: str = "auto",
    forecaster: str = "auto",
    max_mode_error: float | None = None,
    delays: int | str = "auto",
    horizon: float | None = None,
    instrument: float | None = None,
    gap: float | None = None,
    names: Sequence[str] | None = None,
    input_names: Sequence[str] | None = None,
    progress: Progress | None = None,
    form: str = "auto",
    hold: str = "auto",
    coupling: str = "auto",
    max_delays: int | None = None,
    sample_shape: Sequence[int] | None = None,
) -> KoopmanModel:
    """Fit a Koopman generator to samples, and return the model that forecasts them.

    What is left open is chosen by the error of forecasts on held-out samples; ``print(model)`` says what was
    chosen and how well it did. A fixed choice is never searched or overridden. If the dictionary, the support
    and the forecaster (with its mode filter) are all fixed, nothing is validated and the fit is one pass.

    Args:
        y: ``(T,)``, ``(T, d)``, ``(B, T, d)``, a list of ``(T_i, d)``, or a DataFrame. NaN marks a missing value.
            Samples may be complex, or have a shape of their own; an xarray's axis named time may stand anywhere.
        dt: the sampling step. Give this or ``t``; a DataFrame's float or date index serves for ``t``.
        t: rising times ``(T,)``, one such for each trajectory, or the name of a column. They may be uneven.
            Dates become seconds since the first.
        u: control inputs, sampled like ``y``.
        dictionary: any module from ``(..., d)`` to ``(..., N)``, applied to the data as given. A polynomial one
            may take the inputs too, after the channels.
        support: the width of a test function in time units, or a rule: ``"validation"``, ``"mode_error"``
            (the paper's) or ``"corner"``.
        overlap, tau: the paper's s and τ.
        estimator: ``"least_squares"`` (the paper's), ``"causal"``, or ``"auto"``.
        forecaster: ``"modal"`` (the paper's), ``"linear"``, ``"flow"``, ``"map"``, ``"kalman"``, or ``"auto"``.
        max_mode_error: the paper's mode filter. It implies ``forecaster="modal"``.
        delays: how many earlier samples join the state, or ``"auto"`` (none under a given dictionary).
        horizon: how far ahead to validate, in time units. By default ten periods, or what the record allows.
        instrument, gap: the length of the causal instrument, and extra time between it and its window. Set
            ``gap`` to the correlation time of coloured measurement noise. Either implies ``estimator="causal"``.
        names, input_names: of the channels and the inputs. By default a DataFrame's columns.
        progress: called with the name of a stage and the share of the work that is done.
        form: ``"continuous"`` (the paper's), ``"discrete"`` (exact for maps and held inputs; at a support of one step
            it is EDMD or ARX), or ``"auto"``: continuous under a given dictionary or support rule, else chosen.
        hold: how ``u`` goes between samples: ``"zero"`` (held until the next), ``"linear"``, ``"smooth"``, or
            ``"auto"``, which tells it from the data.
        coupling: whether an input is ``"additive"``, multiplies every observable (``"bilinear"``), or is a variable
            of the polynomial dictionary (``"joint"``); or ``"auto"``.
        max_delays: a cap on the delays that are chosen, so that forecasts start from ``max_delays + 1`` samples.
        sample_shape: the shape of one sample, such as ``(H, W)``, which settles that ``(T, H, W)`` is not a batch.
            Four axes or more are ``(B, T, ...)`` without it. Forecasts and modes come back in that shape.

    Warns:
        FitWarning: if the model validates badly, finds nothing to forecast, is a biased estimate, or has an
            input that cannot identify the plant.
    """
    if dt is not None and t is not None:
        raise ValueError("Give dt (the sampling step) or t (the sample times), not both.")
    options = Options.checked(
        dictionary,
        support,
        overlap,
        tau,
        estimator,
        forecaster,
        max_mode_error,
        delays,
        horizon,
        instrument,
        gap,
        form,
        hold,
        coupling,
        max_delays,
    )
    data = y if isinstance(y, Excerpt) else parse(y, dt, t, u, form=None, sample_shape=sample_shape)
    longest = data.record.longest
    options = with_inputs_checked(options, longest.values.shape[1], longest.inputs.shape[1])
    options = options.for_step(data.record.dt, len(longest))
    check_sizes(data.record, options)
    names, input_names = labels(data, names, input_names)
    if options.dictionary is not None:
        options = replace(options, dictionary=working_copy(options.dictionary, longest.values.device))
    else:
        record, spikes = without_spikes(data.record)
        data = replace(data, record=record, notes=data.notes + spikes)
    units, notes = units_for(data.record, options, names, input_names)
    report = progress or (lambda stage, done: None)
    fitted, summary = chosen_fit(data, units, options, input_names, report)
    if data.form.empty is not None:
        notes.append(f"{int(data.form.empty.sum())} channels were never measured, and are NaN in the results.")
    summary["notes"], summary["warnings"] = data.notes + notes + summary["notes"], [*data.doubts, *summary["warnings"]]
    report("done", 1.0)
    for message in summary["warnings"]:
        announce(message)
    about = About(
        names, input_names, data.batched, str(data.dtype).removeprefix("torch."), data.epoch, summary, form=data.form
    )
    return KoopmanModel(fitted, about, data.device)
