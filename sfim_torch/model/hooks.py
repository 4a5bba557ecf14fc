"""Whether a user has changed a module, or is watching it."""

from operator import itemgetter

from torch import nn

_KINDS = ("_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks")
_OWN, _GLOBAL = itemgetter(*_KINDS), itemgetter(*(f"_global{kind}" for kind in _KINDS))


def is_hooked(module: nn.Module) -> bool:
    """Whether calling `module` would call any hook."""
    return any(_OWN(vars(module))) or any(_GLOBAL(vars(nn.modules.module)))


def is_unchanged(module: nn.Module, kind: type, *methods: str) -> bool:
    """Whether `module` has these `methods` of `kind`, and no forward hook but those that are marked `only_watches`."""
    hooks = (hook for name in _KINDS[:2] for hook in getattr(module, name).values())
    own = all(getattr(getattr(module, name), "__func__", None) is getattr(kind, name) for name in methods)
    return own and all(hasattr(hook, "only_watches") for hook in hooks)
