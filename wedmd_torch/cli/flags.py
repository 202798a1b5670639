"""The flags of ``wedmd fit`` and ``wedmd forecast``."""

from __future__ import annotations

import argparse
from importlib import metadata

HYDRA_COMMANDS = {
    "train": "learn a dictionary; takes Hydra overrides",
    "simulate": "write trajectories of a benchmark system; takes Hydra overrides",
}

_FIT_EXAMPLES = """examples:
  wedmd fit pendulum.csv
  wedmd fit pendulum.csv --columns theta --holdout 0.4 --horizon 8
  wedmd fit tide.csv --columns verified --horizon 3d --out tide
  wedmd fit rig.xlsx --columns angle --inputs voltage --future plan.csv"""
_FORECAST_EXAMPLES = """examples:
  wedmd forecast runs/tide --horizon 36h
  wedmd forecast runs/tide --history today.csv --horizon 36h"""


def build_parser() -> argparse.ArgumentParser:
    """Return the parser of all commands. Those that take Hydra overrides are only listed."""
    parser = argparse.ArgumentParser(
        prog="wedmd",
        description="Koopman analysis and forecasting of noisy time series by weak-form EDMD.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"wedmd {_version()}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, examples: str) -> argparse.ArgumentParser:
        return commands.add_parser(
            name,
            help=summary,
            description=summary[0].upper() + summary[1:] + ".",
            epilog=examples,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )

    fit = command("fit", "fit a recording, list its modes and forecast it", _FIT_EXAMPLES)
    fit.usage = "wedmd fit FILE [FILE ...] [--time COL] [--columns A,B] [--horizon H] [options]"
    fit.add_argument("files", nargs="+", metavar="FILE", help="CSV, text, xlsx, npy, npz, mat, Parquet, HDF5 or wav")
    fit.add_argument(
        "--holdout",
        type=_fraction,
        metavar="FRACTION",
        help="keep this share of the rows, at the end, out of the fit, and score the forecast on it",
    )
    _add_forecast_flags(fit)
    _add_reader_flags(fit)
    _add_model_flags(fit)

    forecast = command("forecast", "continue a saved model's record, or fresh samples", _FORECAST_EXAMPLES)
    forecast.usage = "wedmd forecast MODEL [--history FILE] --horizon H [options]"
    forecast.add_argument("model", metavar="MODEL", help="a model.safetensors, or the folder that holds it")
    forecast.add_argument("--history", action="append", metavar="FILE", help="fresh samples to continue")
    _add_forecast_flags(forecast)
    _add_reader_flags(forecast)

    for name, summary in HYDRA_COMMANDS.items():
        commands.add_parser(name, help=summary)
    return parser


def _add_forecast_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--horizon", metavar="H", help="how far to forecast: a number in the time unit, or 36h, 2weeks, ...")
    add("--future", metavar="FILE", help="the control inputs over the time to be forecast")
    add("--level", type=_fraction, default=0.9, metavar="P", help="coverage of the interval (default: 0.9)")
    add("--out", metavar="DIR", help="folder for the results (default: a new one under runs/)")
    add("--overwrite", action="store_true", help="replace earlier results in that folder")
    add("--device", default="cpu", metavar="NAME", help="cpu (default), cuda, cuda:1 or mps")


def _add_reader_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("columns", "Give a name in any letter case, or a number from 1.").add_argument
    add("--time", metavar="COL", help="the time; DATE,TIME for two columns; none to count rows")
    add("--columns", metavar="A,B", help="the measured channels (default: all columns of numbers)")
    add("--inputs", metavar="A,B", help="control inputs")
    add("--trajectory", metavar="COL", help="the column that tells trajectories apart, or none")

    add = parser.add_argument_group("reading", "Needed only where a file is ambiguous.").add_argument
    add("--dt", type=float, metavar="STEP", help="the step between rows, in place of a time column")
    add("--time-unit", metavar="UNIT", help="the unit of numeric times: ms, s, min, h, d, year, ...")
    add("--date-order", choices=["dmy", "mdy", "ymd"], help="how to read 01/02/03")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
    add("--missing", action="append", metavar="TEXT", help="a further spelling of an empty cell; repeatable")
    add("--keep-codes", action="store_true", default=None, help="read a lone 99 or -999 as a value, not as empty")
    add("--encoding", metavar="NAME", help="the code page of a text file, such as cp1251")
    add("--sheet", metavar="NAME", help="the worksheet, by name or number")
    add("--skip-rows", type=int, metavar="N", help="ignore the first N lines")
    add("--sample-shape", metavar="H,W", help="the shape of one image or field")
    add("--sort-times", action="store_true", default=None, help="sort by time, and average repeated times")


def _add_model_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("model", "What is left out is chosen by validation.").add_argument
    add("--order", type=int, metavar="N", help="use a polynomial dictionary of this order in each channel")
    add("--total-degree", action="store_true", help="limit the total degree to --order instead")
    add("--dictionary", choices=["monomial", "legendre", "hermite"], help="its basis (default: monomial)")
    add("--support", metavar="WIDTH", help="width of the test functions, or validation, mode_error, corner")
    add("--overlap", type=_fraction, metavar="S", help="height at which neighbouring test functions cross")
    add("--estimator", choices=["auto", "least_squares", "causal"], help="causal allows for process noise")
    add("--forecaster", metavar="NAME", help="how the model is run forward, such as modal, linear, flow, map or kalman")
    add("--max-mode-error", type=float, metavar="E", help="keep only the modes with a smaller error")
    add("--delays", type=_delays, metavar="N", help="how many earlier samples join the state, or auto")
    add("--max-delays", type=int, metavar="N", help="choose at most so many delays")
    add("--states", type=int, metavar="K", help="with --order and --delays: the SVD coordinates to keep of them")
    add("--form", choices=["auto", "continuous", "discrete"], help="discrete is exact for maps and held inputs")
    add("--hold", choices=["auto", "zero", "linear", "smooth"], help="how the inputs go between samples")
    add("--coupling", choices=["auto", "additive", "bilinear", "joint"], help="how the inputs enter the model")
    add("--instrument", metavar="WIDTH", help="length of the causal estimator's instrument")
    add("--gap", metavar="WIDTH", help="time between the instrument and its window, for coloured noise")


def _fraction(text: str) -> float:
    try:
        value = float(text[:-1]) / 100 if text.endswith("%") else float(text)
    except ValueError:
        value = -1
    if not 0 < value < 1:
        raise argparse.ArgumentTypeError(f"must lie strictly between 0 and 1, such as 0.4, not {text!r}")
    return value


def _delays(text: str) -> int | str:
    if text != "auto" and not text.isdecimal():
        raise argparse.ArgumentTypeError(f"must be auto or a whole number from 0, not {text!r}")
    return text if text == "auto" else int(text)


def _version() -> str:
    try:
        return metadata.version("wedmd-torch")
    except metadata.PackageNotFoundError:
        return "(not installed)"
