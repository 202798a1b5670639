"""Latent states that move by more than one matrix, as training learns them. Each kind of motion is one file."""

from importlib import import_module
from pkgutil import iter_modules

for _module in iter_modules(__path__):
    import_module(f"{__name__}.{_module.name}")
