"""The propagation model in a design."""

from collections.abc import Mapping
from typing import Any

from ..exceptions import require
from ..files.fields import Field
from ..link.module import LinkModule
from ..stack.propagation import PAPERS_MODEL
from .feature import Feature, Figures, Metric, Summary

_DESTINATIONS = ("radiated_forward", "radiated_backward", "absorbed", "returned")


def stored_physics(arrays: Mapping[str, Any]) -> str:
    return str(arrays.get("model", PAPERS_MODEL))


def physics_fields(name: str) -> dict[str, Any]:
    return {"model": None if name == PAPERS_MODEL else name}


def _require_hops(model: LinkModule) -> None:
    propagation = model.stack.PROPAGATION
    require(propagation.has_hops, f"it has no meaning with physics.model={propagation.name}, which has no hops")
    require(model.stack.geometry.layers, "it has no meaning with stack.layers=0")


def flow_values(figures: Figures) -> dict[str, Any]:
    """Each drop's values of the summary's means on the power at one end."""
    values: dict[str, Any] = {"hop_gain": figures["hop_gain"]}
    if "power_budget" in figures:
        values["power_budget"] = dict(zip(_DESTINATIONS, figures["power_budget"].unbind(1), strict=True))
    return values


def flow_results(figures: Figures) -> dict[str, Any]:
    """Its largest values."""
    hop_gain = figures["hop_gain"]
    return {
        "max_hop_gain": float(hop_gain.max()) if hop_gain.numel() else None,
        "max_stream_gain": float(figures["stream_gain"].max()),
    }


def flow_row(summary: Summary) -> dict[str, str]:
    """None for a bare array of isotropic antennas, which gives out what it takes in."""
    if budget := summary.get("power_budget"):
        shares = ", ".join(f"{share:.1%} {name.replace('_', ' ')}" for name, share in budget.items())
        return {"Power": f"{shares} to the antennas"}
    if not summary.get("hop_gain"):
        return {}
    gains = " ".join(f"{gain:.2f}" for gain in summary["hop_gain"])
    return {"Power out/in": f"{summary['output_power_ratio']:.3f} (hop gains {gains})"}


class ModelFeature(Feature):
    fields = (Field("model", kind="text", version=2),)
    metrics = (
        Metric("output_power_ratio", "Power out / power in", lambda figures: figures["output_power_ratio"]),
        Metric("max_hop_gain", "Largest hop gain", check=_require_hops),
    )
    plain: Mapping[str, Any] = {"model": PAPERS_MODEL}

    def written(self, model: LinkModule, drops: int) -> dict[str, Any]:
        return physics_fields(model.stack.physics)

    def facts(self, model: LinkModule) -> dict[str, Any]:
        return {"model": model.stack.physics}

    def words(self, facts: Summary) -> str:
        return f" in the {facts['model']} model"

    def drop_values(self, figures: Figures) -> dict[str, Any]:
        return flow_values(figures)

    def results(self, figures: Figures) -> dict[str, Any]:
        return flow_results(figures)

    def report(self, summary: Summary) -> dict[str, str]:
        return flow_row(summary)
