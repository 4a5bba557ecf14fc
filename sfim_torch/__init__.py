"""Differentiable simulator and optimizer for stacked flexible intelligent metasurfaces.

A first design::

    import sfim_torch as sfim

    model, drops = sfim.build(["scenario=broadside", "drops.count=8"])
    design = sfim.optimize(model, drops)
    print(sfim.summarize(design)["mean_sum_rate"])

Ask for help on one name at a time, as in `help(sfim.Stack)`:

    Running: build, optimize, train.
    The model: Geometry, Stack, Layer, Downlink, Uplink, Hardware.
    Channels: Drops, sample_drops, load_drops, Pilots.
    Results: Design, load_design, summarize, rerate, plot_stack, plot_sweep.
    Your own system: System, Setup, Solution.

The names in `__init__.pyi` are the public interface; the submodules are private. They load on first use, so that the
commands start at once and the model needs neither Lightning nor Hydra.
"""

import lazy_loader

from .version import __version__ as __version__

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
