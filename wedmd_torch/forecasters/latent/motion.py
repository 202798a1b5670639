"""The protocol of a motion: a latent state x ``(..., n)`` with the drift ``terms(x, w) @ L``.

The drift is linear in L ``(F, n)``, so the weak equations give L in closed form. Training and the fitted model use
the same module. Throughout, w are the normalised inputs at the state's own time; there may be none.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple, Self

import torch
from torch import Tensor, nn

from ...weak.coupling import forced_terms
from ...weak.windows import Windows

Shapes = Mapping[str, tuple[int | str, ...]]

# Hidden units of the network through which earlier inputs inform a state.
WINDOW_UNITS = 32
# Latents are of unit size. A training rollout is held within this, so that one that escapes still has a gradient.
BOUND = 50.0


class Layout(NamedTuple):
    """What a motion is built for.

    Attributes:
        observables: ``(rows, N)``, the dictionary's values on training data.
        learned: Whether the dictionary is trained, and so finds the scale of its observables by itself.
        inputs, past: The numbers of input terms that push the state, and of earlier inputs that inform it.
        discrete: Whether it is a map.
        delays: The samples that those earlier inputs are from.
    """

    observables: Tensor
    learned: bool
    inputs: int
    past: int
    discrete: bool
    delays: int


class Motion(nn.Module, ABC):
    """The latents are the observables that vary. Its tensors exist once it is built, or has loaded a state.

    Attributes:
        shapes: Of its tensors, with axes as in ``Forecaster.stores``.
        learns: Whether the terms have weights to train.
        ridge: On the coefficients that ``shrunk`` marks, relative to the squared norms of their columns of G.
        bilinear: Whether each input also multiplies each latent.
    """

    shapes: ClassVar[Shapes] = {
        "offset": ("N",),
        "encoding": ("N", "latents"),
        "decoding": ("latents", "N"),
        "window_weight": ("latents and past", "window units"),
        "window_bias": ("window units",),
        "output_weight": ("window units", "latents"),
        "past_weight": ("past", "latents"),
    }
    learns: ClassVar[bool] = False
    ridge: float
    bilinear: bool = False

    offset: Tensor
    encoding: Tensor
    decoding: Tensor
    window_weight: Tensor
    window_bias: Tensor
    output_weight: Tensor
    past_weight: Tensor

    @classmethod
    def holding(cls, tensors: Mapping[str, Tensor], bilinear: bool) -> Self:
        """A frozen motion with these ``tensors``."""
        motion = cls()
        motion.bilinear = bilinear
        for name in cls.shapes:
            motion.register_buffer(name, tensors[name])
        return motion

    @property
    def is_built(self) -> bool:
        """Whether it has its tensors."""
        return hasattr(self, "encoding")

    @property
    def turning_pairs(self) -> int | None:
        """How many pairs of the first latents must be oscillations; None if any coordinates will do."""
        return None

    def build(self, layout: Layout, generator: torch.Generator) -> None:
        """Make the tensors, on the CPU."""
        values = layout.observables
        varies = values.amax(0) > values.amin(0)
        if not bool(varies.any()):
            raise ValueError("No observable varies on the training data, so there is no latent state to move.")
        center, spread = (0.0, 1.0) if layout.learned else self.standardisation(values[:, varies])
        chosen, offset = torch.diag(torch.ones_like(values[0]))[:, varies], values[0].clone()
        offset[varies] = center
        size, units = chosen.shape[1], WINDOW_UNITS * (layout.past > 0)
        tensors = {
            "offset": offset,
            "encoding": chosen / spread,
            "decoding": (chosen * spread).T.contiguous(),
            "window_weight": drawn(generator, size + layout.past, units) / (size + layout.past) ** 0.5,
            "window_bias": drawn(generator, units) / 2,
            "output_weight": values.new_zeros(units, size),
            "past_weight": _input_filters(layout, size) * self.learns,
        }
        for name, tensor in (tensors | self.first_tensors(size, layout.inputs, generator)).items():
            self._hold(name, tensor)

    def encode(self, observables: Tensor, past: Tensor) -> Tensor:
        """The latents of ``observables`` ``(..., N)``, given the inputs ``past`` at the earlier samples of a window."""
        x = (observables - self.offset) @ self.encoding
        if not len(self.past_weight):
            return x
        past = past.expand(*x.shape[:-1], -1)
        hidden = torch.tanh(torch.cat([x, past], -1) @ self.window_weight + self.window_bias)
        return x + hidden @ self.output_weight + past @ self.past_weight

    def observables(self, x: Tensor) -> Tensor:
        """What the decoder takes for latents ``x``."""
        return x @ self.decoding + self.offset

    def standardisation(self, values: Tensor) -> tuple[Tensor | float, Tensor | float]:
        """The centre and the spread that make latents of the ``values`` ``(rows, n)`` of a fixed dictionary."""
        return values.mean(0), values.std(0)

    @abstractmethod
    def first_tensors(self, size: int, inputs: int, generator: torch.Generator) -> dict[str, Tensor]:
        """Its own tensors, for ``size`` latents. Those named ``*_weight`` or ``*_bias`` are trained."""

    @abstractmethod
    def terms(self, x: Tensor, w: Tensor) -> Tensor:
        """The regressors ``(..., F)``, which begin with x itself. w has the leading axes of x."""

    @abstractmethod
    def shrunk(self, terms: int) -> slice:
        """Those of so many ``terms`` that make the motion nonlinear."""

    def pattern(self, terms: int) -> Tensor | None:
        """Matrices ``(P, F, n)`` of which L must be a sum; None if it is free."""
        return None

    def far_generator(self, L: Tensor) -> Tensor:
        """The matrix ``(n, n)`` that the free motion follows far from the data."""
        return L[: L.shape[1]]

    def sizes(self, x: Tensor) -> Tensor:
        """The mean squares ``(..., n)`` that training keeps near 1."""
        return x.square()

    def pushes(self, x: Tensor, w: Tensor) -> list[Tensor]:
        """The terms that are linear in the inputs."""
        return [w, forced_terms(x, w, True)] if self.bilinear else [w]

    def is_stepped(self, windows: Windows, inputs: int) -> bool:
        """Whether ``path`` goes through every sample, so that its cost follows the horizon."""
        return True

    def path(self, L: Tensor, x: Tensor, w: Tensor, samples: Tensor, windows: Windows) -> Tensor:
        """From ``x`` at the first row of w ``(..., T, m)`` to ``(..., S, n)`` at ``samples``, rows that rise evenly."""
        change, rows, states = windows.dt * L, w.unbind(-2), [x]
        ramps = not windows.is_stepped and w.shape[-1] > 0
        ends = rows[1:] if ramps else rows
        middles = ((w[..., :-1, :] + w[..., 1:, :]) / 2).unbind(-2) if ramps else rows
        for start, middle, end in zip(rows[:-1], middles, ends, strict=False):
            step = self.terms(x, start) @ change
            if not windows.is_discrete:
                second = self.terms(x.add(step, alpha=0.5), middle) @ change
                third = self.terms(x.add(second, alpha=0.5), middle) @ change
                step = (step + self.terms(x + third, end) @ change).add(second + third, alpha=2) / 6
            states.append(x := (x + step).clamp(-BOUND, BOUND))
        return torch.stack(states, -2).index_select(-2, samples)

    def eigenvalues(self, L: Tensor, x: Tensor) -> Tensor | None:
        """Complex ``(..., n)``, one for each latent, if the motion has eigenvalues of its own at ``x``."""
        return None

    def orbits(self, x: Tensor) -> Tensor | None:
        """States ``(modes, levels, phases, n)`` that excite one mode alone, up to the amplitudes in ``x`` ``(T, n)``.

        None if the spectrum does not depend on an amplitude.
        """
        return None

    def _hold(self, name: str, tensor: Tensor) -> None:
        if name.endswith(("_weight", "_bias")) and tensor.numel():
            self.register_parameter(name, nn.Parameter(tensor))
        else:
            self.register_buffer(name, tensor)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *others: Any) -> None:
        # A module that has seen no data, as after ddp_spawn or from a checkpoint, takes its shapes from the state.
        for name in self.shapes:
            if not hasattr(self, name) and prefix + name in state_dict:
                self._hold(name, torch.empty_like(state_dict[prefix + name]))
        super()._load_from_state_dict(state_dict, prefix, *others)


def _input_filters(layout: Layout, size: int) -> Tensor:
    """First weights ``(past, n)`` of the earlier inputs: damped cosines of rising frequency, for each input in turn.

    The latents then start as states of a linear plant too. From zero, training seldom finds a state that the
    channels hide, such as the sign under a rectified output.
    """
    if not (layout.past and layout.learned):
        return layout.observables.new_zeros(layout.past, size)
    inputs, latents = layout.past // layout.delays, torch.arange(size, device="cpu")
    ages = (torch.arange(layout.delays, 0, -1, device="cpu").double()[:, None, None] - 0.5) / layout.delays
    own = torch.arange(inputs, device="cpu")[:, None] == latents % inputs
    return (2 * (torch.pi * ages * (latents // inputs)).cos() * (-ages).exp() * own).flatten(0, 1) / layout.delays**0.5


def drawn(generator: torch.Generator, *shape: int) -> Tensor:
    """Standard normal first weights."""
    return torch.randn(*shape, generator=generator, dtype=torch.float32, device="cpu").double()
