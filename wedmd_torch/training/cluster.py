"""The processes that torchrun or srun started for one training, and how they keep in step."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from functools import cached_property
from typing import Any

import torch
import torch.distributed as dist
from lightning.pytorch.plugins.environments import ClusterEnvironment

ARRIVAL = timedelta(minutes=10)
# While one process reads the data or makes the final fit, the others wait. A process that dies is noticed at once.
_WORK = timedelta(days=7)
# SLURM numbers a batch script and the shell of salloc from here up.
_SPECIAL_STEPS = 0xFFFFFFF0


@dataclass
class Cluster:
    """This process's place among ``size`` processes on ``nodes`` machines. By default it is alone."""

    rank: int = 0
    size: int = 1
    local_rank: int = 0
    nodes: int | None = None
    address: str = ""
    port: int = 0

    @classmethod
    def detect(cls) -> "Cluster":
        """Read the launcher's variables. Those of torchrun come first, since srun may have started it."""
        env = os.environ
        try:
            if int(env.get("WORLD_SIZE", "1")) > 1 and ("RANK" in env or not _srun_tasks()):
                nodes = int(env.get("GROUP_WORLD_SIZE", "0")) or None
                place = int(env["RANK"]), int(env["WORLD_SIZE"]), int(env.get("LOCAL_RANK", "0"))
                return cls(*place, nodes, env["MASTER_ADDR"], int(env["MASTER_PORT"]))
            if env.get("WORLD_SIZE") == "1" or _srun_tasks() <= 1:
                return cls()
            nodes = int(env.get("SLURM_STEP_NUM_NODES") or env.get("SLURM_NNODES", "0")) or None
            address = env.get("MASTER_ADDR") or _first_host(env.get("SLURM_STEP_NODELIST") or env["SLURM_NODELIST"])
            # Jobs and steps that share a machine need different ports, below those that the system hands out.
            port = env.get("MASTER_PORT") or 15000 + (97 * int(env["SLURM_JOB_ID"]) + (_srun_step() or 0)) % 15000
            return cls(int(env["SLURM_PROCID"]), _srun_tasks(), int(env["SLURM_LOCALID"]), nodes, address, int(port))
        except KeyError as error:
            raise ValueError(
                f"The environment describes several processes, but lacks {error.args[0]}. Start the command with "
                "torchrun or srun, or unset WORLD_SIZE to train alone."
            ) from None

    @property
    def writes(self) -> bool:
        """Whether this is the one process that writes the run folder."""
        return self.rank == 0

    @contextmanager
    def connected(self, stage: str, device: torch.device | None = None) -> Iterator[None]:
        """Inside, torch's default process group joins all processes, for tensors on ``device`` or else the CPU."""
        if self.size == 1:
            yield
            return
        kind = "cpu" if device is None else device.type
        try:
            dist.init_process_group(
                dist.Backend.default_device_backend_map.get(kind, "gloo"),
                # The store of torchrun outlives a restart of its workers.
                store=dist.PrefixStore(f"wedmd/{os.environ.get('TORCHELASTIC_RESTART_COUNT')}/{stage}", self._store),
                rank=self.rank,
                world_size=self.size,
                device_id=None if kind == "cpu" else device,
            )
            try:
                yield
            finally:
                dist.destroy_process_group()
        except RuntimeError as error:
            if not isinstance(error, dist.DistError) and "gloo" not in str(error).lower():
                raise
            raise ConnectionError(
                f"Process {self.rank} of {self.size} lost the others; their output may say why. If a run folder was "
                f"begun, resume=true continues it. ({str(error).splitlines()[0]})"
            ) from error

    @contextmanager
    def together(self, stage: str) -> Iterator[list[Any]]:
        """Wait until every process has done the body. If one fails in it, all do, and for its reason.

        The body may put one value into the yielded list. Afterwards the list has those of all processes, by rank.
        """
        values: list[Any] = []
        if self.size == 1:
            yield values
            return
        with self.connected(stage):
            patient, failure = dist.new_group(timeout=_WORK), None
            try:
                yield values
            except Exception as error:
                failure = error
            reports: list[Any] = [None] * self.size
            dist.all_gather_object(reports, (failure and (str(failure) or repr(failure)), values), group=patient)
        if failure is not None:
            raise failure
        for rank, (reason, _) in enumerate(reports):
            if reason:
                raise ChildProcessError(f"Process {rank} of {self.size} failed: {reason}")
        values[:] = [value for _, given in reports for value in given]

    @cached_property
    def _store(self) -> dist.Store:
        os.environ.update(MASTER_ADDR=self.address, MASTER_PORT=str(self.port))
        try:
            return next(dist.rendezvous("env://", self.rank, self.size, timeout=ARRIVAL))[0]
        except dist.DistError as error:
            raise ConnectionError(
                f"The {self.size} processes did not meet at {self.address}:{self.port}. Check that all were started, "
                "or set MASTER_ADDR and MASTER_PORT to a free port of the first one's machine. "
                f"({str(error).splitlines()[0]})"
            ) from error


class OneDeviceEach(ClusterEnvironment):
    """A cluster as Lightning is told of it: each process is a node with one device.

    Lightning's own environments need equal machines, on which every process sees all devices.
    """

    def __init__(self, cluster: Cluster) -> None:
        self.cluster = cluster

    @property
    def creates_processes_externally(self) -> bool:
        return True

    @property
    def main_address(self) -> str:
        return self.cluster.address

    @property
    def main_port(self) -> int:
        return self.cluster.port

    @staticmethod
    def detect() -> bool:
        return Cluster.detect().size > 1

    def world_size(self) -> int:
        return self.cluster.size

    def global_rank(self) -> int:
        return self.cluster.rank

    def node_rank(self) -> int:
        return self.cluster.rank

    def local_rank(self) -> int:
        return 0

    def set_world_size(self, size: int) -> None:
        """The launcher has set it."""

    def set_global_rank(self, rank: int) -> None:
        """The launcher has set it."""


def _srun_step() -> int | None:
    step = os.environ.get("SLURM_STEP_ID") or os.environ.get("SLURM_STEPID")
    return int(step) if step and 0 <= int(step) < _SPECIAL_STEPS else None


def _srun_tasks() -> int:
    """How many copies of this command srun started; 0 if it did not start this one.

    A batch script and the shell of ``srun --pty`` carry ``SLURM_NTASKS`` too, but run only once.
    """
    if _srun_step() is None or ("SLURM_PTY_PORT" in os.environ and any(map(os.isatty, range(3)))):
        return 0
    return int(os.environ.get("SLURM_STEP_NUM_TASKS") or os.environ.get("SLURM_NTASKS", "1"))


def _first_host(hosts: str) -> str:
    """The first of a SLURM list such as ``gpu[07-09,12],cpu3``."""
    return re.sub(r"\[(\d+)[^\]]*\]", r"\1", hosts).split(",")[0]
