"""Hydra for ``wedmd train`` and ``wedmd simulate``: from words to settings, and from settings to objects."""

import inspect
import os
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import hydra
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import InstantiationException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from wedmd_torch.systems import System

Settings = dict[str, Any]

_PATH_KEYS = ("output_dir", "output", "cache_dir", "data.path", "simulation.cache_dir")


def config_folder() -> Path:
    """``configs/``: inside the package in a wheel, and beside it in a checkout."""
    package = Path(__file__).resolve().parents[1]
    return package / "configs" if (package / "configs").is_dir() else package.parent / "configs"


def compose(command: str, overrides: Sequence[str]) -> Settings:
    """The settings that ``wedmd COMMAND OVERRIDES`` would run with."""
    return resolved(composed(command, overrides), command)


def composed(command: str, overrides: Sequence[str]) -> DictConfig:
    """Hydra's config for these overrides, inside a running command or outside one."""
    running = GlobalHydra.instance().is_initialized()
    with nullcontext() if running else hydra.initialize_config_dir(str(config_folder()), version_base="1.3"):
        return hydra.compose(command, flags_first(overrides))


def check_keys(section: str, settings: Mapping[str, Any], known: Collection[str]) -> None:
    """Refuse a key that nothing reads. Hydra lets one through after a ``+``, or from your own config file."""
    if unknown := [key for key in settings if key not in known]:
        name = f"{section}.{unknown[0]}" if section else unknown[0]
        raise ValueError(f"Unknown key {name}. The keys here are {', '.join(sorted(known))}.")


def keywords_of(function: Callable[..., Any]) -> list[str]:
    """The names of the parameters of ``function``."""
    return list(inspect.signature(function).parameters)


def build(section: str, settings: Any, kind: type) -> Any:
    """Instantiate the ``_target_`` of a section of the settings, which must give a ``kind``."""
    try:
        built = hydra.utils.instantiate(settings, _convert_="all")
    except InstantiationException as error:
        hint = " If the module is yours, put its folder on PYTHONPATH."
        cause = error.__cause__ or error
        raise ValueError(f"{section}: {cause}" + hint * isinstance(cause, ImportError)) from error
    if not isinstance(built, kind):
        raise ValueError(f"{section} must have a _target_ that makes a {kind.__name__}, but gave {built!r}.")
    return built


def build_system(settings: Settings) -> System:
    """The system of a ``system`` section."""
    return build("system", with_functions(settings, "drift", "diffusion", "observe"), System)


def with_functions(settings: Settings, *keys: str) -> Settings:
    """Make the dotted names under ``keys`` build into the functions that they name."""
    named = [key for key in keys if isinstance(settings.get(key), str)]
    return settings | {key: {"_target_": settings[key], "_partial_": True} for key in named}


def channel_names(system: System, channels: int) -> list[str]:
    """``x1, x2, …`` for a measured state, and ``y1, y2, …`` for other channels."""
    return [f"{'x' if channels == system.state_dim else 'y'}{number}" for number in range(1, channels + 1)]


def resolved(config: DictConfig, command: str) -> Settings:
    """``config`` as plain values, none of them missing."""
    try:
        settings: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    except OmegaConfBaseException as error:
        raise ValueError(reworded(error, command)) from error
    return settings


def reworded(error: Exception, command: str) -> str:
    """An error of Hydra's, with advice that suits the command."""
    if isinstance(error, MissingMandatoryValue):
        return f"Give a value for {error.full_key}, as in {error.full_key}=VALUE."
    text = str(error).split("Config search path")[0].split("To append to your config")[0].strip()
    if text.startswith("Could not override 'u.") and command == "simulate":
        return f"{text} Choose the signal too, as in u=random; with it, --help lists the signal's keys."
    if text.startswith("Could not override"):
        return f"{text} There is no such key: 'wedmd {command} --help' lists them."
    return f"{text} {error.__cause__}" if text.startswith("Error merging") else text


def flags_first(argv: Sequence[str]) -> list[str]:
    """Quote paths, and move the overrides together at the end, which Hydra's parser needs."""
    sweep = any(word in ("-m", "--multirun") for word in argv)
    flags, overrides = [], []
    for word in argv:
        key, equals, value = word.partition("=")
        if word.startswith("-") or not (equals or word.startswith("~")):
            flags.append(word)
            continue
        is_grammar = value in ("", "null") or value[0] in "'\"" or value[0] + value[-1] == "[]"
        is_choice = sweep and "," in value and key == "data.path" and not os.path.exists(value)
        # Commas, brackets, accents and = in a path would break the override grammar.
        plain = key.lstrip("+") in _PATH_KEYS and not is_grammar and not is_choice
        overrides.append(f"{key}={quoted(value)}" if plain else word)
    return flags + overrides


def quoted(text: str) -> str:
    """``text`` as one value of the override grammar."""
    return QuotedString(text, Quote.single).with_quotes()
