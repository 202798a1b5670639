"""Sums and stacks over the processes of a ``torch.distributed`` group."""

from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor


def in_process_group() -> bool:
    """Whether this process is one of several."""
    return dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1


class _PooledSum(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, local: Tensor) -> Tensor:
        total = local.clone(memory_format=torch.contiguous_format)
        dist.all_reduce(total)
        return total

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        return pooled_sum(gradient)


def pooled_sum(local: Tensor) -> Tensor:
    """The sum of ``local`` over all processes, differentiable; ``local`` itself outside a process group.

    Gradients are summed too. When every rank backpropagates the same pooled loss and DDP averages the
    results, the parameters get the gradient that one process would find on the joined batch.
    """
    return _PooledSum.apply(local) if in_process_group() else local


def gathered(local: Any) -> list[Any]:
    """A small object of every process, in the order of their ranks."""
    parts = [None] * dist.get_world_size()
    dist.all_gather_object(parts, local)
    return parts


def pooled_list(local: Tensor) -> list[Tensor]:
    """``local`` of every process, in the order of their ranks, without gradients. The shapes must be equal."""
    if not in_process_group():
        return [local]
    parts = [torch.empty_like(local, memory_format=torch.contiguous_format) for _ in range(dist.get_world_size())]
    dist.all_gather(parts, local.detach().contiguous())
    return parts
