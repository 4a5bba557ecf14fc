"""Differentiable simulator and optimizer for stacked flexible intelligent metasurfaces.

The names in `__init__.pyi` are the public interface; the submodules are private. They load on first use,
so that the commands start at once and the model needs neither Lightning nor Hydra.
"""

import lazy_loader

from .version import __version__ as __version__

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
