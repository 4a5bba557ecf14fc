"""What pilots do not combine with, and what cannot work."""

from ..exceptions import require, warn
from ..fast.rules import changes_wave
from ..link.module import LinkModule
from ..shortcuts import has_our_methods, has_own_hooks
from ..stack.stack import Stack

LINEAR_ESTIMATORS = ("lmmse", "least_squares")
ESTIMATORS = ("paths", *LINEAR_ESTIMATORS)


def check_link(model: LinkModule) -> None:
    stack = model.stack
    require(not model.user_stacks, "pilots need users with one antenna and no layers, so they do not go with user.*")
    require(model.subcarriers == 1, "pilots are sent on one carrier, so they do not go with link.subcarriers")
    is_carrier = model.subcarrier_hz == (stack.geometry.frequency_hz,)
    require(is_carrier, "pilots are sent on the carrier, so they do not go with another subcarrier_hz")
    require(not stack.near_field, "pilots are estimated as plane waves, so they do not go with physics.near_field")
    require(
        not any(layer.conserve_energy for layer in stack),
        "pilots do not go with physics.conserve_energy: the stack receives them, and the cap is not reciprocal. "
        "physics.model=coupled creates no energy",
    )
    require(
        has_our_methods(stack, "__call__", "forward", "transfer") and not has_own_hooks(stack),
        "pilots do not go with a stack that has a hook, a forward or a transfer of its own; change its layers instead",
    )
    if stack.PROPAGATION.has_hops and changes_wave(stack):
        warn("the stack receives the pilots by reciprocity, which holds only if your code is linear in the field")


def check_linear_estimator(name: str, stack: Stack, slots: int, *, is_flat: bool) -> None:
    """`is_flat` says that the outer surface has no offset in any slot."""
    subject = f"pilots.estimator={name}"
    require(
        stack.PROPAGATION.has_hops,
        f"{subject} estimates the channel at the last layer, but in {stack.PROPAGATION.label} the users see all "
        "layers; use paths",
    )
    require(
        is_flat,
        f"{subject} needs a last layer without offsets during the pilots, which pilots.morph or an even "
        "hardware.offset_levels rules out; use paths",
    )
    antennas = stack.geometry.antennas
    least = -(-stack.radiators // antennas)
    require(
        name != "least_squares" or slots >= least,
        f"{subject} needs a measurement for each of the {stack.radiators} atoms, and a slot gives {antennas}: "
        f"set pilots.slots to at least {least}, or use lmmse or paths",
    )
