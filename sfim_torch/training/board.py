"""What only TensorBoard gets at the end of a run: the table of settings, pictures and histograms."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams

from ..designs.design import Design

MAX_USERS_SHOWN = 16
_MAX_LAYERS_SHOWN = 8
_BINS = 20
_USUAL_COLUMNS = ("architecture", "solver.name", "physics.model", "stack.layers")


def user_tags(group: str, users: int) -> list[str]:
    return [f"{group}/user_{user + 1}_of_{users}" for user in range(min(users, MAX_USERS_SHOWN))]


def add_settings(
    writer: SummaryWriter, settings: Mapping[str, Any], first: Sequence[str], results: Mapping[str, float]
) -> None:
    """HParams opens on five columns, and prefers those that are marked as differing: here the keys in `first`."""
    from tensorboard.plugins.hparams.plugin_data_pb2 import HParamsPluginData

    shown = [key for key in dict.fromkeys([*first, *_USUAL_COLUMNS]) if key in settings][:5]
    summaries = hparams(dict(settings), dict(results))
    plugin = summaries[0].value[0].metadata.plugin_data
    table = HParamsPluginData.FromString(plugin.content)
    for column in table.experiment.hparam_infos:
        column.differs = column.name in shown
    plugin.content = table.SerializeToString()
    for summary in summaries:
        writer.file_writer.add_summary(summary)  # type: ignore[attr-defined]


def add_pictures(writer: SummaryWriter, design: Design) -> None:
    from ..plots.design import plot_one_layer
    from ..plots.ends import shown_end
    from ..plots.style import rasterized

    ends = {"": shown_end(design, 0)}
    if design.user_geometry:
        ends["user_1_"] = shown_end(design, 0, user=0)
    for prefix, end in ends.items():
        for layer, offsets in enumerate(end.offsets[:_MAX_LAYERS_SHOWN]):
            name = end.title(layer).lower().replace(" ", "_")
            for quantity, shown in (("offsets", offsets.any()), ("phases", end.phases)):
                if shown:
                    picture = rasterized(plot_one_layer(end, layer, quantity))
                    writer.add_image(f"drop_0/{prefix}{quantity}_{name}", picture, dataformats="HWC")
    for name, key in (("rate", "rate_bps_hz"), ("power_w", "power_w")):
        # Bins from 0 to the largest value: those fitted to values that differ by rounding alone would have no width.
        edges = torch.linspace(0, 1.001 * float(design[key].max()) or 1.0, _BINS + 1, dtype=torch.float64, device="cpu")
        for tag, values in zip(user_tags(f"final_{name}", design.drops.users), design[key].T, strict=False):
            writer.add_histogram(tag, values, bins=edges.tolist())
    writer.flush()
