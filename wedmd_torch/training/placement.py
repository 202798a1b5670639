"""Where a run trains: the accelerator, the devices and the strategy that Lightning's ``Trainer`` is given."""

import re
from collections.abc import Callable, Mapping
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.accelerators import MPSAccelerator
from lightning.pytorch.plugins.environments import LightningEnvironment

from .cluster import Cluster, OneDeviceEach

_STRATEGY = re.compile(r"auto|ddp(?P<start>_spawn|_fork|_notebook)?(?P<unused>_find_unused_parameters_(true|false))?")


def placement(options: Mapping[str, Any], cluster: Cluster, say: Callable[[str], None]) -> dict[str, Any]:
    """Return the keywords of ``Trainer`` that replace those in ``options``, for this process of ``cluster``."""
    strategy = _STRATEGY.fullmatch(str(options.get("strategy") or "auto"))
    if strategy is None:
        raise ValueError(
            f"trainer.strategy={options['strategy']} is not supported: the generator is solved by processes that "
            "each hold the whole dictionary. Use ddp or one of its variants, or leave the key out."
        )
    accelerator, devices = _accelerator(options, cluster, say), options.get("devices", "auto")
    nodes, unused = options.get("num_nodes", 1), strategy["unused"] or ""
    if cluster.size > 1:
        return {
            "accelerator": accelerator,
            "devices": _own_device(accelerator, devices, nodes, cluster),
            "num_nodes": cluster.size,
            "strategy": f"ddp{unused}",
            "plugins": [OneDeviceEach(cluster)],
        }
    if nodes != 1:
        raise ValueError(
            f"trainer.num_nodes={nodes}, but this process was started alone. Start the command with srun or torchrun, "
            "which tell it of the machines, or leave the key out."
        )
    environment = LightningEnvironment()
    environment.set_global_rank(0)  # On import Lightning took SLURM's task number for it, and logs only at 0.
    several = _probe(accelerator, devices).num_devices > 1
    return {
        "accelerator": accelerator,
        # Plain ddp would run the whole command again for each device. Spawned ranks only train, and the folder,
        # the final fit and a sweep stay with this process.
        "strategy": f"ddp{strategy['start'] or '_spawn'}{unused}" if several else "auto",
        "plugins": [environment],
    }


def _accelerator(options: Mapping[str, Any], cluster: Cluster, say: Callable[[str], None]) -> str:
    accelerator = options.get("accelerator", "auto")
    if accelerator not in ("auto", "gpu", "mps") or not MPSAccelerator.is_available():
        return accelerator
    if str(options.get("precision")) in ("64", "64-true"):
        lack = "has no float64, which trainer.precision=64 needs"
    elif cluster.size > 1:
        lack = "cannot be shared by several processes"
    else:
        return accelerator
    if accelerator != "auto":
        raise ValueError(f"MPS {lack}. Use trainer.accelerator=cpu.")
    say(f"MPS {lack}, so the training runs on the CPU.")
    return "cpu"


def _own_device(accelerator: str, devices: Any, nodes: int, cluster: Cluster) -> int | list[int]:
    """The one device of this process: the only one that it sees, or else that of its number on the machine."""
    counted = isinstance(devices, int) and devices > 1
    machines = cluster.nodes or nodes
    if nodes not in (1, machines) or (counted and devices * machines != cluster.size):
        raise ValueError(
            f"The launcher started {cluster.size} processes on {machines} machine(s), which contradicts "
            f"trainer.devices={devices} with num_nodes={nodes}. Start one process for each device, and leave both out."
        )
    probe = _probe(accelerator, "auto" if isinstance(devices, int) else devices)
    if probe.strategy.root_device.type == "cpu":
        return 1
    visible = probe.device_ids
    if 1 < len(visible) <= cluster.local_rank:
        raise ValueError(f"This machine has more processes than its {len(visible)} devices. Start one for each.")
    return [visible[cluster.local_rank % len(visible)]]


def _probe(accelerator: str, devices: Any) -> Trainer:
    """A trainer that has found the devices. Left to find its environment, it would take SLURM's variables amiss."""
    return Trainer(logger=False, accelerator=accelerator, devices=devices, plugins=[LightningEnvironment()])
