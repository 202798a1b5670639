"""Which settings differ from those of another process, or of a run that an earlier release may have saved."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from hydra.utils import get_object
from omegaconf import OmegaConf

from wedmd_torch.cli.configuration import Settings, composed, config_folder, keywords_of

# What a resumed run may change. The data themselves are known by their digest, wherever they lie.
_FREE = (
    "output_dir",
    "resume",
    "overwrite",
    "trainer",
    "refit",
    "data.path",
    "simulation.cache_dir",
    "simulation.test_starts",
)
_FIXED = ("trainer.precision",)
# What the first release had in the experiments that have been tuned since.
_RETUNED = {
    "van_der_pol": {
        "optimizer.method": "adamw",
        "optimizer.learning_rate": 0.015,
        "optimizer.weight_decay": 0.0,
        "trainer.max_epochs": 20,
    },
    "pendulum_sensors": {
        "optimizer.method": "adamw",
        "optimizer.learning_rate": 0.01,
        "loss.reconstruction": 1.0,
        "trainer.max_epochs": 15,
    },
}


class Change(NamedTuple):
    """A dotted key, with the value that the run had and the one that is given now."""

    key: str
    before: Any
    now: Any


def changes(saved: Settings, given: Settings) -> list[Change]:
    """The differences that would make ``given`` another training than ``saved``.

    A key that the saved run lacks counts as its default, so a new key's default must keep the behaviour from before
    it. A key that is gone counts only if it is still an argument of its section's ``_target_``.
    """
    found = _differences(saved, given, _defaults(saved), "")
    return [change for change in found if change.key in _FIXED or not _is_free(change.key)]


def as_it_began(saved: Settings, given: Settings) -> dict[str, Any]:
    """The dotted keys that a ``saved`` run has from an experiment as that was released, and ``given`` as it is tuned.

    For a run that is resumed, the experiment's name must still stand for them, also where another builds on it.
    """
    hydra, had, now, found = HydraConfig.get(), OmegaConf.create(saved), OmegaConf.create(given), {}
    words, loader = list(hydra.overrides.task), GlobalHydra.instance().config_loader()
    named = {word.lstrip("+~").partition("=")[0] for word in words}
    used = loader.compute_defaults_list(hydra.job.config_name, words, RunMode.RUN).defaults
    for name in _RETUNED.keys() & {(each.config_path or "").removeprefix("experiment/") for each in used}:
        own = OmegaConf.load(config_folder() / "experiment" / f"{name}.yaml")
        tuned = composed("train", [f"experiment={name}"])
        for key, released in _RETUNED[name].items():
            # An option of a group settles only the keys that the experiment does not set after it.
            is_named = key in named or (key.partition(".")[0] in named and OmegaConf.select(own, key) is None)
            is_tuned = OmegaConf.select(now, key) == OmegaConf.select(tuned, key)
            if is_tuned and not is_named and OmegaConf.select(had, key, default=released) == released:
                found[key] = released
    return found


def check_alike(everyones: list[Settings]) -> None:
    """Raise unless the settings of all processes, by rank, give one model, one schedule and one set of data."""
    for rank, settings in enumerate(everyones[1:], 1):
        keys = [change.key for change in changes(everyones[0], settings)]
        first, this = (each["trainer"] for each in (everyones[0], settings))
        keys += [f"trainer.{key}" for key in first | this if key != "devices" and first.get(key) != this.get(key)]
        if keys:
            raise ValueError(
                f"Processes 0 and {rank} differ in {'their data' if keys[0] == 'data_digest' else keys[0]}, but the "
                "processes of one torchrun or srun train one model. Give them the same, "
                "or set WORLD_SIZE=1 to have each train its own."
            )


def _is_free(key: str) -> bool:
    return any(f"{key}.".startswith(f"{free}.") for free in _FREE)


def _differences(saved: Mapping, given: Mapping, defaults: Any, prefix: str) -> Iterator[Change]:
    defaults = defaults if isinstance(defaults, Mapping) else {}
    for key, now in given.items():
        before = saved.get(key, defaults.get(key))
        if isinstance(now, Mapping) and isinstance(before, Mapping):
            yield from _differences(before, now, defaults.get(key), f"{prefix}{key}.")
        elif before != now:
            yield Change(f"{prefix}{key}", before, now)
    for key, before in saved.items():
        if key not in given and before is not None and key in _arguments(given.get("_target_")):
            yield Change(f"{prefix}{key}", before, None)


def _arguments(target: str | None) -> list[str]:
    try:
        return [] if target is None else keywords_of(get_object(target))
    except (ImportError, TypeError, ValueError):  # Building the section will say what is wrong with it.
        return []


def _defaults(saved: Settings) -> Any:
    """Today's defaults, with the options of the groups that the saved run chose."""
    choices = ["data=file"] if "path" in (saved.get("data") or {}) else []
    for option in sorted(config_folder().glob("*/*.yaml")):
        section = saved.get(option.parent.name)
        target = section.get("_target_") if isinstance(section, Mapping) else None
        if target is not None and OmegaConf.select(OmegaConf.load(option), "_target_") == target:
            choices.append(f"{option.parent.name}={option.stem}")
    return OmegaConf.to_container(composed("train", choices), resolve=True)
