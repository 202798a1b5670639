"""The weak equations of a motion, and their solution from second moments, which add up over batches and processes."""

import torch
from torch import Tensor

from ...forecasters.latent.motion import Motion
from ...weak.windows import Windows

# On every coefficient, so that terms that repeat each other do no harm.
_FLOOR = 1e-12


def weak_equations(motion: Motion, windows: Windows, mass: float, x: Tensor, w: Tensor) -> tuple[Tensor, ...]:
    """G ``(B, K, F)``, D ``(B, K, n)`` and any Z, of latents ``(B, T, n)`` under inputs ``(B, T, m)``."""
    _, D, *past = windows.integrate(x)
    if w.shape[-1]:
        G = windows.integrate_forced(lambda a, b: motion.terms(x[:, a], w[:, b]), x.shape[1])
    else:
        G = windows.integrate(motion.terms(x, w))[0]
    # An input is not driven by the noise, so it is its own instrument.
    present = windows.integrate(w)[0] / mass if past and w.shape[-1] else D[..., :0]
    return G, D, *(motion.terms(earlier, present).to(G.dtype) for earlier in past)


def solved(motion: Motion, moments: Tensor, terms: int, ridge: float) -> Tensor:
    """L ``(..., F, n)`` from the ``moments`` ``(..., C, C)`` of the columns of G, D and any Z, in that order.

    With Z it is two-stage least squares, which stays sound where some instruments are weak.
    """
    size = terms + len(motion.decoding)
    own, norms = moments[..., :terms, :size], moments.diagonal(dim1=-2, dim2=-1)
    if moments.shape[-1] > size:
        cross, gram = moments[..., size:, :size], moments[..., size:, size:]
        gram = gram + torch.diag_embed((_FLOOR + motion.ridge) * norms[..., size:] + 1e-300)
        own = cross[..., :terms].mT @ torch.linalg.solve_ex(gram, cross).result
    shares = moments.new_zeros(terms)
    shares[motion.shrunk(terms)] = motion.ridge
    # A term that is small on these data must not get a coefficient that is huge elsewhere.
    least = norms[..., : size - terms].mean(-1, keepdim=True)
    penalty = (_FLOOR + ridge) * norms[..., :terms] + shares * norms[..., :terms].maximum(least) + 1e-300
    gram, targets = own[..., :terms] + torch.diag_embed(penalty), -own[..., terms:]
    if (pattern := motion.pattern(terms)) is None:
        return torch.linalg.solve_ex(gram, targets).result
    pattern = pattern.to(gram.device).double()
    flat = pattern.flatten(1)
    reduced = (gram[..., None, :, :] @ pattern).flatten(-2) @ flat.T
    # A pattern that is zero gets the weight zero.
    reduced = reduced + torch.diag((flat == 0).all(1).double())
    weights = torch.linalg.solve_ex(reduced, (targets.flatten(-2) @ flat.T)[..., None]).result
    return (weights[..., 0] @ flat).unflatten(-1, (terms, -1))
