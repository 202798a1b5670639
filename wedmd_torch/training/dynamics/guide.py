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

ROWS, MOST_SAMPLES = 1024, 1 << 15
# A rest point further than this many spreads from the data is that of a rate near zero, and means nothing.
FURTHEST_REST = 3.0
# An eigenfunction that correlates less than this with what is new in a latent does not stand for it.
LEAST_LIKENESS = 0.5
PLAY = 2.0


@dataclass(frozen=True)
class Guide:
    """An ``affine`` map ``(d + 1, k)`` to the first k latents, and then ``bends`` for the last of those.

    A latent with a real eigenvalue should hold what earlier ones cannot, such as the distance from a curved slow
    manifold. So it is its linear mode, bent by a quadratic function of the earlier ones.
    """

    affine: Tensor
    bends: list[Tensor]
    pairs: int

    @classmethod
    def of(cls, y: Tensor, windows: Windows, pairs: int, size: int) -> "Guide":
        """For ``size`` latents of samples like ``y`` ``(B, T, d)``, the first of which are so many ``pairs``."""
        y = y[:: max(1, y.shape[:2].numel() // MOST_SAMPLES)]
        affine = _linear_modes(y, windows, pairs, size)
        x = (y @ affine[:-1].to(y.dtype)).double() + affine[-1]
        return cls(affine, [_bend(_terms(x, at), windows) for at in range(max(1, 2 * pairs), x.shape[-1])], pairs)

    def nearest(self, latents: Tensor, y: Tensor) -> Tensor:
        """Where the first k ``latents`` of samples ``(..., d)`` should be.

        A linear mode has the right phase, but need not rise with the amplitude. So the size of a pair has some play.
        """
        x = self._latents(y)
        edge = 2 * min(self.pairs, x.shape[-1] // 2)
        wanted, found = (part[..., :edge].unflatten(-1, (edge // 2, 2)) for part in (x, latents.detach()))
        gains = ((wanted * found).sum(-1) / wanted.square().sum(-1).clamp_min(1e-12)).clamp(1 / PLAY, PLAY)
        return torch.cat([(wanted * gains[..., None]).flatten(-2), x[..., edge:]], -1)

    def _latents(self, y: Tensor) -> Tensor:
        affine, *bends = (part.to(y.dtype).to(y.device) for part in (self.affine, *self.bends))
        x, first = y @ affine[:-1] + affine[-1], affine.shape[1] - len(bends)
        return torch.cat([x[..., :first], *(_terms(x, at) @ bend[:, None] for at, bend in enumerate(bends, first))], -1)


def _terms(x: Tensor, at: int) -> Tensor:
    """The monomials of degree 0 to 2 in the latents before ``at``, and then that latent."""
    earlier = torch.nn.functional.pad(x[..., :at], (0, 1), value=1.0)
    return torch.cat([*(earlier[..., n:] * earlier[..., n, None] for n in range(at + 1)), x[..., at, None]], -1)


def _bend(terms: Tensor, windows: Windows) -> Tensor:
    """The real eigenfunction of ``terms`` ``(B, T, F)`` that is most like what the others leave of the last."""
    rows = probed(terms)
    new = torch.nn.functional.pad(-regress(rows[:, :-1], rows[:, -1:]), (0, 0, 0, 1), value=1.0)
    values, vectors = torch.linalg.eig(solve_generator(*windows.integrate(terms)[:2]))
    candidates = torch.cat([vectors.real[:, values.imag == 0], new], 1)
    candidates = candidates / (rows @ candidates).square().mean(0).sqrt().clamp_min(1e-6)
    likeness = ((rows @ candidates).T @ (rows @ candidates[:, -1]) / len(rows)).abs()
    likeness[-1] = LEAST_LIKENESS
    return candidates[:, likeness.argmax()]


def _linear_modes(y: Tensor, windows: Windows, pairs: int, size: int) -> Tensor:
    """The strongest oscillations of a linear fit go to the ``pairs``, and the strongest other modes to the rest."""
    samples = y.flatten(0, 1)[:: max(1, y.shape[:2].numel() // ROWS)].double()
    mean = samples.mean(0)
    _, spreads, directions = torch.linalg.svd(samples - mean, full_matrices=False)
    # More directions would split an oscillation into bands of amplitude, each with a frequency of its own.
    rank = min(int((spreads > 1e-4 * spreads[0]).sum()), 2 * size + 2)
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
