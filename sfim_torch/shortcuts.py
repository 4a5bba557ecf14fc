"""The rule for shortcuts: when a quick way may stand in for the plain equations and the modules' own calls.

A shortcut is allowed only for what it is known to compute. Everything else goes the long way.

1. Code. It may skip a call only if the code is ours, unchanged and without a hook: `is_stock` and `has_our_methods`.
2. Tensors. A kernel may read only ordinary tensors, and may take as a constant only what needs no gradient:
   `is_readable` and `needs_gradient`.
3. Caches. What is built from something that can change is kept only while that stays the same: `Derived`.

`fast/rules.py` puts the first test to use. All three look at how things are built.
None of them runs a user's code to guess what it does.
"""

import ctypes
import sys
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from operator import attrgetter, itemgetter
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor, nn
from torch._C import _functorch
from torch._subclasses.fake_tensor import unset_fake_temporarily
from torch.autograd.forward_ad import unpack_dual
from torch.optim import Optimizer

from .graphs import note_host_work
from .transfers import sent

Kind = TypeVar("Kind", bound=type)
Kept = TypeVar("Kept")

_HOOKS = ("_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks")
_own_hooks = itemgetter(*_HOOKS)
_global_hooks = itemgetter(*(f"_global{name}" for name in _HOOKS))
_MODULES_GLOBALS = vars(nn.modules.module)
_own_step_hooks = itemgetter("_optimizer_step_pre_hooks", "_optimizer_step_post_hooks")
_global_step_hooks = itemgetter("_global_optimizer_pre_hooks", "_global_optimizer_post_hooks")
_ORDINARY = (Tensor, nn.Parameter)
_READABLE = (torch.float32, torch.float64, torch.complex64, torch.complex128)
_SOURCES_FIXED = ContextVar("sources_fixed", default=False)


class _Methods:
    """The methods and properties of one of our classes, as they were when it was defined."""

    def __init__(self, kind: type) -> None:
        self.takes_hooks = issubclass(kind, nn.Module)
        names = ["__call__"] if self.takes_hooks else []
        for base in kind.__mro__:
            if base.__module__.startswith(__package__):
                names += [name for name, member in vars(base).items() if hasattr(member, "__get__")]
        self.names = frozenset(names) - {"__dict__", "__weakref__"}
        self.original = {name: getattr(kind, name) for name in self.names}
        self.read = attrgetter(*self.names)
        self.values = self.read(kind)


_STOCK: dict[type, _Methods] = {}


def stock(kind: Kind) -> Kind:
    """A decorator for the classes whose code a shortcut knows."""
    _STOCK[kind] = _Methods(kind)
    return kind


def has_own_hooks(module: nn.Module) -> bool:
    return any(_own_hooks(vars(module)))


def has_global_hooks() -> bool:
    """Whether there are hooks on every module, as from `register_module_forward_hook`."""
    return any(_global_hooks(_MODULES_GLOBALS))


def has_global_step_hooks() -> bool:
    """Whether there are hooks on every optimizer, as from `register_optimizer_step_post_hook`."""
    return any(_global_step_hooks(vars(sys.modules[Optimizer.__module__])))


def has_step_hooks(optimizer: Optimizer) -> bool:
    """Whether a hook or torch's profiler would hear a step of `optimizer`."""
    is_hooked = any(_own_step_hooks(vars(optimizer))) or has_global_step_hooks()
    return is_hooked or torch.autograd.profiler._is_profiler_enabled  # noqa: SLF001


def is_stock(*parts: object) -> bool:
    """Whether each part is of one of our own classes, with no hook and no method replaced on it or on its class.

    A subclass is not stock, and neither is a parametrized module, for which torch makes a subclass.
    """
    for part in parts:
        kind = type(part)
        attributes = vars(part)
        methods = _STOCK.get(kind)
        if methods is None or methods.read(kind) != methods.values or not methods.names.isdisjoint(attributes):
            return False
        if methods.takes_hooks and any(_own_hooks(attributes) + _global_hooks(_MODULES_GLOBALS)):
            return False
    return True


def has_our_methods(part: object, *names: str) -> bool:
    """Whether the methods `names` of `part`, which may be of a subclass, are still our own."""
    kind = type(part)
    methods = next(filter(None, map(_STOCK.get, kind.__mro__)), None)  # those of its nearest stock class
    if methods is None:
        return False
    is_replaced_on_part = not vars(part).keys().isdisjoint(names)
    is_overridden = attrgetter(*names)(kind) != itemgetter(*names)(methods.original)
    return not (is_replaced_on_part or is_overridden)


def is_readable(*tensors: Tensor | None) -> bool:
    """Whether a kernel may read their memory: they are dense, in single or double precision, and of no subclass."""
    for tensor in tensors:
        if tensor is None:
            continue
        if type(tensor) not in _ORDINARY or tensor.dtype not in _READABLE or tensor.layout != torch.strided:
            return False
    return True


# Whether a tensor belongs to a `torch.func` transform, and so has no memory of its own.
is_transformed = _functorch.is_functorch_wrapped_tensor


def needs_gradient(*tensors: Tensor | None) -> bool:
    """Whether autograd, or any `torch.func` transform that is running, may ask for a gradient by one of them."""
    for tensor in tensors:
        if tensor is None:
            continue
        if tensor.requires_grad and torch.is_grad_enabled():
            return True
        while is_transformed(tensor):  # `vmap` hides the `requires_grad` of the tensor that it wraps
            tensor = _functorch.get_unwrapped(tensor)
            if tensor.requires_grad:
                return True
    return False


def is_constant(*tensors: Tensor) -> bool:
    """Whether what is built from them may be kept: no derivative or transform depends on them."""
    for tensor in tensors:
        if type(tensor) not in _ORDINARY or is_transformed(tensor) or unpack_dual(tensor).tangent is not None:
            return False
        if tensor.requires_grad and torch.is_grad_enabled() and not _SOURCES_FIXED.get():
            return False
    return True


@contextmanager
def sources_fixed() -> Iterator[None]:
    """A context in which `Derived` passes no gradient to its sources, for a solver that changes none of them."""
    token = _SOURCES_FIXED.set(True)
    try:
        yield
    finally:
        _SOURCES_FIXED.reset(token)


class _OutsideTransforms(torch.autograd.Function):
    """Runs `work()` where `torch.func` does not wrap the tensors that it makes."""

    @staticmethod
    def forward(work: Callable[[], None]) -> None:
        work()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def vmap(info: Any, dims: Any, work: Callable[[], None]) -> tuple[None, None]:
        return _OutsideTransforms.apply(work), None


def _built_to_keep(build: Callable[[], Kept]) -> Kept:
    """`build()`, made of ordinary tensors whichever modes and transforms are running."""
    note_host_work()
    built = []

    def work() -> None:
        with unset_fake_temporarily(), torch.inference_mode(False), torch.no_grad():
            built.append(build())

    _OutsideTransforms.apply(work)
    return built[0]


def _content(tensor: Tensor) -> Hashable | None:
    """All that a constant tensor holds, to tell when it changes; None if that cannot be read at once."""
    if not (is_constant(tensor) and tensor.is_cpu and tensor.is_contiguous()) or tensor.is_neg() or tensor.is_conj():
        return None
    return tensor.dtype, tensor.shape, ctypes.string_at(tensor.data_ptr(), tensor.nbytes)


class Derived(Generic[Kept]):
    """One thing that is built from tensors and settings that can change, such as a hop from the atoms' positions."""

    def __init__(self) -> None:
        self._kept: tuple[object, Kept] | None = None

    def get(self, build: Callable[[], Kept], tensors: Sequence[Tensor], settings: object = None) -> Kept:
        """`build()`, kept for as long as the values in `tensors` and the `settings` are the same.

        If a gradient by one of the tensors may be asked for, it is built in each call, so that autograd sees how.
        """
        if torch.compiler.is_compiling():  # a tracer must not follow raw addresses
            return torch.compiler.disable(self._get)(build, tensors, settings)
        return self._get(build, tensors, settings)

    def _get(self, build: Callable[[], Kept], tensors: Sequence[Tensor], settings: object) -> Kept:
        contents = list(map(_content, tensors))
        if None in contents:
            note_host_work()
            with torch.set_grad_enabled(torch.is_grad_enabled() and not _SOURCES_FIXED.get()):
                return build()
        key = (contents, settings)
        if self._kept is None or self._kept[0] != key:
            self._kept = (key, _built_to_keep(build))
        return self._kept[1]

    def __reduce__(self) -> tuple[type, tuple[()]]:
        """A copy or a pickle starts empty."""
        return Derived, ()


class Memo(Generic[Kept]):
    """Things that are built once from what cannot change, such as the parts of a `Derived` thing.

    It holds at most `room` of them. The newest gives way, so that a loop over more keys still finds the others.
    """

    def __init__(self, room: int = sys.maxsize) -> None:
        self._room = room
        self._kept: dict[Hashable, Kept] = {}

    def get(self, key: Hashable, build: Callable[[], Kept]) -> Kept:
        if key not in self._kept:
            value = _built_to_keep(build)
            if len(self._kept) >= self._room:
                self._kept.popitem()
            self._kept[key] = value
        return self._kept[key]

    def __reduce__(self) -> tuple[type, tuple[int]]:
        """A copy or a pickle starts empty. Loading may move its tensors away from the device that their key names."""
        return Memo, (self._room,)


class Constants:
    """A `Memo` of tensors, each with a copy for every device and precision.

    `sources` are the tensors that they are built from, which nobody may change. If those are not constant, nothing
    is kept.
    """

    def __init__(self, *sources: Tensor) -> None:
        self.are_kept = is_constant(*sources)
        self._memo: Memo[Tensor] = Memo()

    def get(self, name: str, like: Tensor, build: Callable[[], Tensor]) -> Tensor:
        if not self.are_kept:
            return build().to(like.device, like.dtype)
        return self._memo.get((name, like.device, like.dtype), lambda: sent(build(), like).contiguous())
