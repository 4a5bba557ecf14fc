"""The shapes of one drop's layers as STL meshes, for field solvers and CAD programs."""

from collections.abc import Sequence

import numpy as np

from ..exceptions import require
from .atoms import owners
from .storing import StoredEnd

_MM_IN_A_METRE = 1000  # STL has no unit, and most programs take it for millimetres
_SLIVER = 1e-9  # of the largest triangle's area; rounding leaves such ones along a straight edge


def _is_line(xz: np.ndarray) -> bool:
    widths = np.linalg.svd(xz - xz.mean(0), compute_uv=False)
    return len(xz) < 3 or widths[1] <= 1e-6 * widths[0]


def _triangles(xz: np.ndarray) -> np.ndarray:
    """[triangles, 3]: indices of the elements, in the order that makes the normal point along +y."""
    from scipy.spatial import Delaunay

    triangles = Delaunay(xz).simplices
    first, second = (xz[triangles[:, corner]] - xz[triangles[:, 0]] for corner in (1, 2))
    areas = first[:, 1] * second[:, 0] - first[:, 0] * second[:, 1]
    triangles = np.where(areas[:, None] > 0, triangles, triangles[:, ::-1])
    return triangles[np.abs(areas) > _SLIVER * np.abs(areas).max()]


def meshes(ends: Sequence[StoredEnd], drop: int) -> dict[str, bytes]:
    """The files by their names. Each surface is a sheet with a vertex at each element.

    The first, named "", has all of the base station's surfaces. A user's line of antennas gets none.
    """
    import trimesh

    sheets = {}
    for end, index, label in owners(ends):
        planes = end.field("gap_m").cumsum() if end.has_layers else [0.0]
        places = end.atom_xz_m() or [end.field("antenna_xz_m")]
        offsets = end.offsets_m(slice(drop, drop + 1))
        for layer, (plane, xz, offset) in enumerate(zip(planes, places, offsets, strict=True)):
            name = (f"user{label['user']}_" if end.is_users else "") + (f"layer{layer}" if end.has_layers else "array")
            if _is_line(xz):
                require(end.is_users, f"{name} has its elements in one line, so it has no surface")
                continue
            vertices = np.insert(xz, 1, plane + offset[0, index].numpy(), axis=1) * _MM_IN_A_METRE
            sheets[name] = trimesh.Trimesh(vertices, _triangles(xz), process=False)
    whole = trimesh.util.concatenate([sheet for name, sheet in sheets.items() if not name.startswith("user")])
    return {name: trimesh.exchange.stl.export_stl(sheet) for name, sheet in ({"": whole} | sheets).items()}
