"""Everything that is solved for: the generator, the drift of the state and the way back to the channels."""

from dataclasses import dataclass, fields, replace

import torch
from torch import Tensor

from ..weak import Windows
from .factors import WeakRows
from .lift import Lift, map_regressors
from .regression import RANK_TOLERANCE, instrumented_bases, projected, regress, solve_projected, used, whitening_basis


@dataclass(frozen=True)
class Operator:
    """The fitted linear maps, for F regressors f (N observables Θ, then the input terms).

    Dynamics live in the r coordinates ``s = Θ @ basis`` that the data determine; they are uncorrelated and of
    unit mean square. All tensors may have leading axes, and then r = N with dropped directions zeroed.

    Attributes:
        coefficients: ``(F, N)``, dΘ/dt = f @ coefficients. The first N rows are the generator L.
        rates: ``(F, r)``, ds/dt = f @ rates. That is ``coefficients @ basis``, but the product would lose the square
            of the condition number of G, so it is solved for by itself.
        drift: ``(F, n)``, dz/dt = f @ drift.
        readout: ``(F, c)``, v = f @ readout.
        basis, projector: ``(N, r)`` and ``(r, N)``, with Θ ≈ s @ projector.
        trial, test: ``(F, F)``, the directions of G and of its instrument in which the equations were solved.
        residual, state_residual: ``(r, r)`` and ``(n, n)``, second moments of the weak residuals of s and z.
        readout_residual: ``(c,)``, the mean square that the readout misses.
        unblur: ``(N, N)``. ``Θ(noisy z) @ unblur`` has the mean ``Θ(true z)``.
    """

    coefficients: Tensor
    rates: Tensor
    drift: Tensor
    readout: Tensor
    basis: Tensor
    projector: Tensor
    trial: Tensor
    test: Tensor
    residual: Tensor
    state_residual: Tensor
    readout_residual: Tensor
    unblur: Tensor

    def reduced(self, bilinear: bool) -> Tensor:
        """``rates`` from the coordinates s: ds/dt = [s, input terms] @ reduced."""
        return map_regressors(self.projector, self.rates, bilinear)

    @property
    def generator(self) -> Tensor:
        """The generator ``(r, r)`` in the coordinates s, without inputs."""
        return self.projector @ self.rates[..., : self.basis.shape[-2], :]

    def __getitem__(self, index: int) -> "Operator":
        """One member of a batch."""
        return Operator(*(getattr(self, entry.name)[index] for entry in fields(self)))

    def repeated(self, count: int) -> "Operator":
        """A batch of ``count`` views of this operator."""
        tensors = (getattr(self, entry.name) for entry in fields(self))
        return Operator(*(tensor.expand(count, *tensor.shape) for tensor in tensors))

    def trimmed(self) -> "Operator":
        """Without the zeroed directions."""
        kept = used(self.basis)
        rates, basis, residual = self.rates[:, kept], self.basis[:, kept], self.residual[kept][:, kept]
        return replace(self, rates=rates, basis=basis, projector=self.projector[kept], residual=residual)

    def with_drift(self, drift: Tensor, lift: Lift) -> "Operator":
        """With another drift, which for an affine dictionary is also another generator."""
        if not lift.is_affine:
            return replace(self, drift=drift)
        # The terms are 1, z_n, …, z_1.
        coefficients = torch.nn.functional.pad(drift.flip(-1), (1, 0))
        return replace(self, drift=drift, coefficients=coefficients, rates=coefficients @ self.basis)

    def unblurred(self, blur: Tensor, bilinear: bool) -> "Operator":
        """The operator on true states, given that ``Θ(noisy z)`` has the mean ``Θ(true z) @ blur``."""
        unblur = torch.linalg.inv(blur)
        return replace(
            self,
            coefficients=map_regressors(blur, self.coefficients, bilinear) @ unblur,
            rates=map_regressors(blur, self.rates, bilinear),
            drift=map_regressors(blur, self.drift, bilinear),
            readout=map_regressors(blur, self.readout, bilinear),
            basis=blur @ self.basis,
            projector=self.projector @ unblur,
            unblur=unblur.expand_as(self.unblur),
        )


def estimate(equations: WeakRows, windows: Windows, tolerance: float = RANK_TOLERANCE[torch.float64]) -> Operator:
    """Solve ``equations``: by least squares, or through their instruments if they have any."""
    G, D, size = equations.G, equations.D, equations.widths[2]
    count = equations.count[..., None, None]
    autonomous = G.shape[-1] == size
    own, channel_G, unit = G[..., :size], equations.channel_G, count.sqrt() * windows.mass
    if windows.instrument:
        Z, independent = equations.Z, count[..., 0] * windows.independence
        trial, test = instrumented_bases(G, Z, independent, tolerance)
        white = trial if autonomous else instrumented_bases(own, Z[..., :size], independent, tolerance)[0]
    else:
        trial = test = whitening_basis(G, tolerance)
        white = trial if autonomous else whitening_basis(own, tolerance)
    trial_rows = G @ trial
    white_rows = trial_rows if autonomous else own @ white
    basis, projector = white * unit, projected(white_rows, own) / unit
    changes = torch.cat([D @ basis, D, equations.state_D], -1)
    if windows.instrument:
        test_rows = Z @ test
        solution = -trial @ solve_projected(test_rows.mT @ trial_rows, test_rows.mT @ changes, trial)
        readout = regress(G, channel_G, tolerance)
    else:
        solution, readout = -trial @ projected(trial_rows, changes), trial @ projected(trial_rows, channel_G)
    rates, coefficients, drift = solution.tensor_split([size, 2 * size], -1)
    if windows.is_discrete and not autonomous:
        # A map that holds its channels must not read them from inputs, which may be all but dependent on them.
        alone = regress(own, channel_G, tolerance) if windows.instrument else white @ projected(white_rows, channel_G)
        missed = (channel_G - own @ alone).norm(dim=-2, keepdim=True)
        exact = missed < 1e3 * tolerance * channel_G.norm(dim=-2, keepdim=True)
        readout = torch.where(exact, torch.nn.functional.pad(alone, (0, 0, 0, G.shape[-1] - size)), readout)
    residual, state_residual = G @ rates + changes[..., :size], equations.state_D + G @ drift
    return Operator(
        coefficients,
        rates,
        drift,
        readout,
        basis,
        projector,
        trial,
        test,
        residual.mT @ residual / count,
        state_residual.mT @ state_residual / count,
        ((channel_G - G @ readout) / unit).square().sum(-2),
        torch.eye(size, dtype=G.dtype, device=G.device).expand_as(basis),
    )
