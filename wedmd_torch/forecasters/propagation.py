"""Matrix exponentials and logarithms: from a generator to its steps, and back."""

import warnings

import torch
from torch import Tensor


def exponential(matrices: Tensor) -> Tensor:
    """The matrix exponential of ``(..., r, r)``."""
    flat = matrices.reshape(-1, *matrices.shape[-2:])
    # Given one small float64 matrix, matrix_exp takes a shortcut that errs by 1e-10; in a batch it does not.
    return torch.linalg.matrix_exp(torch.cat([flat, flat[:1]]))[:-1].reshape(matrices.shape)


def logarithm(matrix: Tensor) -> Tensor | None:
    """The principal logarithm of a real ``matrix`` ``(r, r)``, real where it can be; None if it is singular."""
    from scipy.linalg import logm  # Torch has none.

    if not bool(matrix.isfinite().all()) or not float(torch.linalg.cond(matrix)) < 1e12:
        return None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Its accuracy is checked below.
        try:
            found = torch.tensor(logm(matrix.cpu().numpy()), device=matrix.device)
        except ValueError:  # It overflowed on the way.
            return None
    if not float((exponential(found) - matrix).abs().amax()) < 1e-8 * float(matrix.abs().amax()):
        return None
    return found.real if found.is_complex() and float(found.imag.abs().amax()) < 1e-7 else found


def augmented(coefficients: Tensor) -> Tensor:
    """The rates ``(..., F, n)`` of a state and its inputs as a square matrix, in which the inputs are constant."""
    return torch.nn.functional.pad(coefficients, (0, coefficients.shape[-2] - coefficients.shape[-1]))


def with_ramps(coefficients: Tensor) -> Tensor:
    """The rates ``(..., n + m, n)`` as the square generator of [x, u, the slope of u]: u goes in a straight line."""
    size = coefficients.shape[-1]
    inputs = coefficients.shape[-2] - size
    slope = torch.nn.functional.pad(torch.diag(coefficients.new_ones(inputs)), (size, inputs, size + inputs, 0))
    return torch.nn.functional.pad(coefficients, (0, 2 * inputs, 0, inputs)) + slope


def step_logarithm(coefficients: Tensor, dt: float, ramps: int = 0) -> Tensor | None:
    """The generator ``(F, F)`` of [x, w] whose flow over ``dt`` is x ← x + dt [x, w] @ ``coefficients`` ``(F, n)``.

    The inputs w stay as they are. But if the last ``ramps`` of them are the next values of as many before them,
    both rise along their line. None if there is no such generator.
    """
    size = len(coefficients)
    step = torch.eye(size, dtype=coefficients.dtype, device=coefficients.device) + dt * augmented(coefficients)
    if ramps:
        rise = torch.kron(step.new_tensor([[-1.0, -1.0], [1.0, 1.0]]), torch.diag(step.new_ones(ramps)))
        step = step + torch.nn.functional.pad(rise, (size - 2 * ramps, 0) * 2)
    found = logarithm(step)
    return None if found is None else found / dt


def propagators(generator: Tensor, times: Tensor, readout: Tensor) -> Tensor:
    """``exp(t generator) @ readout`` as ``(..., r, T, c)``, for ``generator`` ``(..., r, r)``.

    No eigenvectors are used, so a defective generator is safe. Rising even times take log₂T products.
    """
    if not torch.compiler.is_compiling() and _evenly_spaced(times):
        step = (times[-1] - times[0]) / (len(times) - 1)
        table = exponential(times[0] * generator) @ readout
        power, wanted = exponential(step * generator), len(times) * readout.shape[-1]
        while table.shape[-1] < wanted:
            table = torch.cat([table, power @ table[..., : wanted - table.shape[-1]]], -1)
            power = power @ power
        return table.unflatten(-1, (len(times), -1))
    return (exponential(times[:, None, None] * generator[..., None, :, :]) @ readout).transpose(-3, -2)


def _evenly_spaced(times: Tensor) -> bool:
    if len(times) < 8 or times.requires_grad:
        return False
    even = torch.linspace(float(times[0]), float(times[-1]), len(times), dtype=times.dtype, device=times.device)
    return bool((times[0] >= 0) & (times[-1] > times[0]) & ((times - even).abs().amax() <= 1e-14 * times[-1]))
