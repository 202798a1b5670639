"""The state of a system in innovations form from a finite window of samples, as one linear map."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from .innovations import Innovations, recurrence, summed_spread
from .modal_form import ModalForm

# The prior's variance is multiplied by this, so that the window alone decides wherever it can.
VAGUENESS = 100.0
# A window is long enough once it adds this share to the next sample's error, and loses this share of all forecasts.
EXCESS_ERROR = 0.1
LOST_FORECAST = 0.01


@dataclass(frozen=True)
class WindowState:
    """The state at a window's last sample is ``y @ samples + u @ inputs + offset``, for flattened windows y and u."""

    samples: Tensor
    inputs: Tensor
    offset: Tensor

    @classmethod
    def of(cls, modal: ModalForm, span: int) -> "WindowState":
        """The filter over ``span`` samples, written out by running its adjoint backwards."""
        system, update = modal.system, modal.update
        root, seen, inner = system.first_state(VAGUENESS * system.prior_covariance, span)
        last = torch.diag(update.new_ones(len(root))) - system.C @ update
        carried = torch.cholesky_solve(root @ torch.linalg.matrix_power(system.memory, span - 1) @ last, inner)
        # What each error of the filter tells about the first state, and through that about the last.
        told = pad(system.whitener @ seen.permute(1, 2, 0) @ carried, (0, 0, 0, 0, 0, span - seen.shape[1]))
        pushes = pad(last[None], (0, 0, 0, 0, span - 1, 0)) - system.C @ told
        of_states = recurrence(pushes.flip(0).permute(2, 0, 1), system.memory.T).permute(1, 2, 0).flip(0)
        of_pushes = pad(of_states[1:], (0, 0, 0, 0, 0, 1))
        samples = told + system.K @ of_pushes + pad(update[None], (0, 0, 0, 0, span - 1, 0))
        terms = system.B @ of_pushes - system.D @ samples
        offset = terms[:, 0].sum(0) + system.prior_mean @ of_states[0]
        return cls(samples.flatten(0, 1), terms[:, 1:].flatten(0, 1), offset)

    def drift(self, system: Innovations) -> tuple[Tensor, Tensor]:
        """The change over one step of ``z = y @ samples``, and the channels, from [1, z, u, the next input].

        They are ``(F, r)`` and ``(F, c)``, where u is the flattened window of the inputs.
        """
        A, C, inputs = system.A, system.C, len(system.B) - 1
        change = A - torch.diag(A.new_ones(len(A)))

        def on_inputs(matrix: Tensor, present: Tensor) -> Tensor:
            return pad(self.inputs @ matrix + pad(present, (0, 0, len(self.inputs) - inputs, 0)), (0, 0, 0, inputs))

        pushed = on_inputs(A, system.B[1:]) - pad(self.inputs, (0, 0, inputs, 0))
        moves = torch.cat([self.offset @ change + system.B[:1], change, pushed])
        return moves, torch.cat([self.offset @ C + system.D[:1], C, on_inputs(C, system.D[1:])])


def shortest_window(system: Innovations, longest: int) -> int:
    """The fewest samples, from 2 to ``longest``, that give nearly the state that the whole past would."""
    white = system.C @ system.whitener
    felt = summed_spread(system.A.T, system.C @ system.C.T, longest)
    span = max(2, -(-len(system.A) // system.C.shape[1]))
    while span < longest:
        root, _, inner = system.first_state(VAGUENESS * system.prior_covariance, span)
        left = torch.linalg.solve_triangular(inner, root @ torch.linalg.matrix_power(system.memory, span), upper=False)
        lost = (left @ felt * left).sum() / (felt * system.prior_covariance).sum()
        if (left @ white).square().sum() < EXCESS_ERROR * white.shape[1] and lost < LOST_FORECAST:
            break
        span += 1 + span // 4
    return min(span, longest)
