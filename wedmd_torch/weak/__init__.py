"""The weak form: test functions, their banded integration, and the corner rule for their support."""

from .corner import corner_half_width
from .layer import WeakKoopmanLayer
from .windows import Windows

__all__ = ["WeakKoopmanLayer", "Windows", "corner_half_width"]
