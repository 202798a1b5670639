"""The kinds of model that the search tries, one to a file behind the protocol of ``base``."""

from importlib import import_module
from pkgutil import iter_modules

# A family registers itself when its class is made, so a new one needs its own file and nothing else.
for _module in iter_modules(__path__):
    import_module(f"{__name__}.{_module.name}")
