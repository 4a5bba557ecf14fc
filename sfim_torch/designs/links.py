"""The kind of link in a design: its direction, its streams, and which ends are digital."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..exceptions import require
from ..files.arrays import Arrays
from ..files.fields import Field
from ..link.audit import USER_PREFIX
from ..link.module import MODULES, LinkModule
from .feature import Arguments, Feature, Figures, Metric, Summary
from .models import flow_results, flow_row, flow_values
from .subcarriers import excitation_field, is_digital

_PRECODERS = {"direct": "power", "digital": "digital"}


def stored_direction(arrays: Mapping[str, Any]) -> str:
    direction = str(arrays.get("direction", "downlink"))
    require(direction in MODULES, f"direction must be {' or '.join(MODULES)}, not {direction!r}")
    return direction


def stored_streams(arrays: Arrays) -> int:
    """Of each user."""
    return arrays[excitation_field(arrays)].shape[-1] // arrays["power_w"].shape[1]


def _is_plain(model: LinkModule) -> bool:
    """Whether it is a downlink to users who are points, which every format version can hold."""
    return model.BASE_SENDS and model.user_geometry is None


def _sends_directly(arrays: Arrays) -> bool:
    """A precoder counts as it is stored, whatever the field `sender` says."""
    if not is_digital(arrays):
        return True
    precoder = arrays[excitation_field(arrays)]
    antennas, streams = precoder.shape[-2:]
    own = antennas == (streams if stored_direction(arrays) == "downlink" else stored_streams(arrays))
    elsewhere = np.arange(antennas)[:, None] != np.arange(streams) % antennas
    return str(arrays.get("sender")) == "direct" and own and not precoder[..., elsewhere].any()


def _require_users_ends(model: LinkModule) -> None:
    require(model.user_geometry, "it needs users with several antennas or with layers")


def _at_users(entries: Callable[[Figures], dict[str, Any]], figures: Figures) -> dict[str, Any]:
    """The `entries` of the summary for the users' figures, with their prefix."""
    of_users = {name.removeprefix(USER_PREFIX): figures[name] for name in figures if name.startswith(USER_PREFIX)}
    return {USER_PREFIX + name: value for name, value in entries(of_users).items()} if of_users else {}


class LinkFeature(Feature):
    fields = tuple(Field(name, kind="text", version=3) for name in ("direction", "receiver", "sender"))
    metrics = (
        Metric(
            f"{USER_PREFIX}output_power_ratio",
            "Power out / power in, at the users",
            lambda figures: figures[f"{USER_PREFIX}output_power_ratio"].mean(1),
            needs=f"{USER_PREFIX}output_power_ratio",
            check=_require_users_ends,
        ),
    )
    plain: Mapping[str, Any] = {"direction": "downlink", "streams": 1}

    def check(self, arrays: Arrays) -> None:
        direction = stored_direction(arrays)
        for name in ("receiver", "sender"):
            require(str(arrays.get(name, "direct")) in _PRECODERS, f"{name} must be direct or digital")
        users = arrays["power_w"].shape[1]
        if is_digital(arrays):
            streams = arrays[excitation_field(arrays)].shape[-1]
            require(
                streams % users == 0, f"its precoder has {streams} streams, which {users} users cannot share evenly"
            )
            return
        require(direction == "downlink", "an uplink needs the field precoder")
        antennas = len(arrays["antenna_xz_m"])
        require(users == antennas, f"it has {antennas} antennas for {users} users, and so needs the field precoder")

    def written(self, model: LinkModule, drops: int) -> dict[str, Any]:
        if _is_plain(model):
            return {}
        return {
            "direction": None if model.BASE_SENDS else model.DIRECTION,
            "receiver": model.as_link().receiver.NAME,
            "sender": "digital" if model.transmitter.is_digital else "direct",
        }

    def add_arguments(self, arrays: Arrays, arguments: Arguments) -> None:
        sending = "power" if _sends_directly(arrays) else "digital"
        receiving = _PRECODERS[str(arrays.get("receiver", "digital"))]
        base, users = (sending, receiving) if stored_direction(arrays) == "downlink" else (receiving, sending)
        arguments["model"] |= {"precoder": base, "user_precoder": users, "streams": stored_streams(arrays)}

    def facts(self, model: LinkModule) -> dict[str, Any]:
        return {"direction": model.DIRECTION, "streams": model.streams}

    def words(self, facts: Summary) -> str:
        words = " in the uplink" if facts["direction"] == "uplink" else ""
        return f"{words} with {facts['streams']} streams for each user" if facts["streams"] > 1 else words

    def drop_values(self, figures: Figures) -> dict[str, Any]:
        return _at_users(lambda own: flow_values({name: values.mean(1) for name, values in own.items()}), figures)

    def results(self, figures: Figures) -> dict[str, Any]:
        return _at_users(flow_results, figures)

    def report(self, summary: Summary) -> dict[str, str]:
        of_users = {name.removeprefix(USER_PREFIX): summary[name] for name in summary if name.startswith(USER_PREFIX)}
        row = ", ".join(f"{name.lower()} {text}" for name, text in flow_row(of_users).items())
        return {"At the users": row} if row else {}
