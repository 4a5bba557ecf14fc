"""The field in front of the surface."""

import math

import torch
from matplotlib.figure import Figure

from ..designs.design import Design
from ..exceptions import require
from ..geometry import direction
from .probing import level_db, probes_toward, shown_beams, strongest_paths
from .style import COLUMN, PAGE, canvas

_PIXELS = 160
_RANGE_DB = 20
_NEAREST = 2.0  # wavelengths from the surface


def has_field(design: Design) -> bool:
    return design.near_field


@torch.no_grad()
def plot_field(design: Design, drop: int = 0) -> Figure:
    """Each served stream's focal spot, in the plane through its user and the surface's horizontal centre line.

    The level is that over an isotropic source at the surface, so the decay with distance is taken out.
    """
    beams = shown_beams(design, drop)
    geometry = design.geometry
    require(has_field(design), "plot_field needs a design with spherical waves, as from physics.near_field=true")
    centre = geometry.centre_from_first() * geometry.wavelength_m
    users = {
        user: -path["distance_m"] * direction(path["azimuth"], path["zenith"]) - centre
        for user, path in strongest_paths(design, drop).items()
        if path["distance_m"]  # 0 marks a plane wave
    }
    near = _NEAREST * geometry.wavelength_m
    far = 2 * max([10 * near, *(float(place.norm()) for place in users.values())])
    half = max([far / 2, *(1.15 * abs(float(place[0])) for place in users.values())])
    x, ahead = (
        torch.linspace(*span, _PIXELS, dtype=torch.float64, device="cpu") for span in ((-half, half), (near, far))
    )
    ahead, x = torch.meshgrid(ahead, x, indexing="ij")
    panels = []
    for beam in beams:
        stream = beam.user
        tilt = math.atan2(users[stream][2], users[stream][1]) if stream in users else 0.0
        points = centre + torch.stack([x, ahead * math.cos(tilt), ahead * math.sin(tilt)], -1)
        probed, title = level_db(beam, probes_toward(points, near=True))
        panels.append((stream, tilt, probed.view(_PIXELS, _PIXELS).numpy(), title))
    top = max(-100, *(float(level.max()) for *_, level, _ in panels))
    columns = min(len(panels), 4)
    rows = -(-len(panels) // columns)
    with canvas(COLUMN if columns == 1 else PAGE * (columns + 0.6) / 4.6 + 0.6, 0.7 + 2.1 * rows) as figure:
        axes = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False)
        marks = {}
        for axis, (stream, tilt, level, title) in zip(axes.flat, panels, strict=False):
            low = top - _RANGE_DB
            image = axis.imshow(level.clip(low), "viridis", origin="lower", extent=(-half, half, near, far))
            image.set_clim(low, top)
            title = f"{title}\nplane tilted {round(math.degrees(tilt))}°"
            axis.set(title=title.replace("-", "−"), xlabel="x (m)", aspect="auto", xlim=(-half, half), ylim=(0, far))
            for user, place in users.items():
                depth = float(place[1] * math.cos(tilt) + place[2] * math.sin(tilt))
                if abs(math.atan2(place[2], place[1]) - tilt) < math.radians(3):
                    colour = "r" if user == stream else "orange"
                    spot = (float(place[0]), depth)
                    (marks[user == stream],) = axis.plot(
                        *spot, "s" if user != stream else "o", ms=7, mfc="none", mec=colour, mew=0.9
                    )
                    axis.annotate(str(user + 1), spot, (6, 3), textcoords="offset points", color="w", size=7)
        for axis in axes.flat[len(panels) :]:
            axis.set_visible(False)
        for axis in axes[:, 0]:
            axis.set_ylabel("Distance from the surface (m)")
        figure.colorbar(image, ax=axes, label="Gain over an isotropic source (dB)", extend="min", aspect=15 * rows)
        if marks:
            names = ["This stream's user" if own else "Other users in this plane" for own in marks]
            figure.legend(marks.values(), names, loc="outside lower center", ncols=2, handletextpad=0.1)
    return figure
