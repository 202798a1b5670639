"""Rough eigenfunctions of the samples, which show a new encoder where its latents belong.

An encoder that starts at random often folds the data, or gives an oscillation to latents that cannot turn. No
gradient undoes that.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...estimation.generator import solve_generator
from ...estimation.regression import regress
from ...weak.windows import Windows
from ..survey import probed

ROWS = 1024
# A rest point further than this many spreads from the data is that of a rate near zero, and means nothing.
FURTHEST_REST = 3.0


@dataclass(frozen=True)
class Guide:
    """An ``affine`` map ``(d + 1, k)`` to the first k latents, and then ``bends`` for the last of those.

    A latent with a real eigenvalue should hold what earlier ones cannot, such as the distance from a curved slow
    manifold. So it is its linear mode, less the quadratic function of the earlier ones that explains most of that.
    """

    affine: Tensor
    bends: list[Tensor]

    @classmethod
    def of(cls, y: Tensor, windows: Windows, pairs: int, size: int) -> "Guide":
        """For ``size`` latents of samples like ``y`` ``(B, T, d)``, the first of which are so many ``pairs``."""
        affine = _linear_modes(y, windows, pairs, size)
        x, bends = probed(y).double() @ affine[:-1] + affine[-1], []
        for latent in range(max(1, 2 * pairs), x.shape[1]):
            terms = _quadratic(x[:, :latent])
            explained = regress(terms, x[:, latent, None])[:, 0]
            spread = (x[:, latent] - terms @ explained).std().clamp_min(1e-2)
            bends.append(torch.cat([-explained, explained.new_ones(1)]) / spread)
        return cls(affine, bends)

    def __call__(self, y: Tensor) -> Tensor:
        """The latents ``(..., k)`` of samples ``(..., d)``."""
        affine, *bends = (part.to(y.dtype).to(y.device) for part in (self.affine, *self.bends))
        x, first = y @ affine[:-1] + affine[-1], affine.shape[1] - len(bends)
        bent = [
            torch.cat([_quadratic(x[..., :at]), x[..., at, None]], -1) @ bend[:, None]
            for at, bend in enumerate(bends, first)
        ]
        return torch.cat([x[..., :first], *bent], -1)


def _quadratic(x: Tensor) -> Tensor:
    x = torch.nn.functional.pad(x, (0, 1), value=1.0)
    return torch.cat([x[..., at:] * x[..., at, None] for at in range(x.shape[-1])], -1)


def _linear_modes(y: Tensor, windows: Windows, pairs: int, size: int) -> Tensor:
    """The strongest oscillations of a linear fit go to the ``pairs``, and the strongest other modes to the rest."""
    samples = y.flatten(0, 1)[:: max(1, y.shape[:2].numel() // ROWS)].double()
    mean = samples.mean(0)
    _, spreads, directions = torch.linalg.svd(samples - mean, full_matrices=False)
    rank = min(int((spreads > 1e-4 * spreads[0]).sum()), 2 * size + 8)
    directions = directions[:rank].T
    components = (y @ directions.to(y.dtype)).double() - mean @ directions
    G, D = windows.integrate(torch.nn.functional.pad(components, (0, 1), value=1.0))[:2]
    L = solve_generator(G, D[..., :rank])
    values, vectors = torch.linalg.eig(L[:rank])
    functions = components.flatten(0, 1).to(vectors.dtype) @ vectors
    spread = functions.abs().square().mean(0).sqrt()
    # Modes that nearly repeat each other have large parts that cancel, so each is judged by what it explains alone.
    strengths = ((functions / spread).mH @ components.flatten(0, 1).to(vectors.dtype)).norm(dim=1)
    rests = (L[rank].to(vectors.dtype) @ vectors / values / spread).nan_to_num(0.0, 0.0, 0.0)
    rests = rests * (rests.abs() < FURTHEST_REST)
    modes = torch.cat([directions.to(vectors.dtype) @ vectors / spread, rests[None]]) / (1 + rests.abs() ** 2).sqrt()
    modes[-1] -= mean.to(vectors.dtype) @ modes[:-1]
    order = strengths.argsort(descending=True, stable=True).tolist()
    turning = [2**0.5 * part[:, mode] for mode in order if values[mode].imag > 0 for part in (modes.real, modes.imag)]
    others = [modes.real[:, mode] for mode in order if values[mode].imag == 0]
    return torch.stack([*turning[: 2 * pairs], *others, *turning[2 * pairs :]][:size], 1)
