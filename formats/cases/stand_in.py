"""Measuring a chip: its sensors' areas, and the rectangle that stands in for it where sizes are judged."""

import numpy as np
import shapely

from ...model.geometry.channel import StandInChannel
from ...model.geometry.chip import Chip, Layout, UserMesh
from ...model.geometry.footprints import hydraulic_width, wetted
from ...model.geometry.mesh import CORNERS, INLET, OUTLET, SENSORS, Mesh, boundary_facets


def inlet_width(layout: Layout) -> float:
    """Return the length of the inlet's edge, in m."""
    start, end = np.array(layout.inlet)
    return float(np.linalg.norm(end - start))


def layout_channel(layout: Layout, height: float) -> StandInChannel:
    """Return the channel of a layout, with nothing flowing yet.

    A duct keeps its own sizes. For any other outline, the rectangle has the liquid's area, and is as long as the mean
    of the two side walls.
    """
    liquid, spots = wetted(layout)
    opening = inlet_width(layout)
    sizes = np.array([hydraulic_width(spot) for spot in spots])
    if layout.duct:
        width = opening
        length = layout.outlet[0][0]
        spans = shapely.bounds(spots)[:, ::2]  # each spot's least and greatest x
    else:
        length = (liquid.exterior.length - opening - shapely.LineString(layout.outlet).length) / 2
        width = liquid.area / length
        starts = shapely.distance(spots, shapely.LineString(layout.inlet))
        spans = np.column_stack((starts, starts + sizes))
    chip = Chip(layout, tuple(shapely.area(spots).tolist()), tuple(sizes.tolist()), opening * height)
    return StandInChannel(
        height, width, length, tuple(map(tuple, spans.tolist())), mean_velocity=0.0, diffusivity=0.0, chip=chip
    )


def mesh_channel(user_mesh: UserMesh, depth: float) -> StandInChannel:
    """Return the channel of a user's mesh, with nothing flowing yet.

    The rectangle has the mesh's volume, and the gap of two plates with that volume and the walls' area. `depth` is
    the chamber's width in m for a 2-D mesh, and 1 for a 3-D one.
    """
    mesh = user_mesh.mesh
    facet_centres = mesh.points[mesh.facets].mean(axis=1)
    volume = _volume(mesh, facet_centres)
    wall_area = float(np.linalg.norm(mesh.facet_normals, axis=1).sum()) - mesh.area(INLET) - mesh.area(OUTLET)
    gap = 2 * volume / wall_area

    inlet_centre = facet_centres[mesh.tags == INLET].mean(axis=0)
    from_inlet = np.linalg.norm(facet_centres - inlet_centre, axis=1)
    length = wall_area / 2 if mesh.dimensions == 2 else float(from_inlet.max())

    sensor_tags = range(SENSORS + 1, int(mesh.tags.max()) + 1)
    areas = np.array([mesh.area(tag) for tag in sensor_tags])
    sizes = areas ** (1 / (mesh.dimensions - 1))
    starts = np.array([from_inlet[mesh.tags == tag].min() for tag in sensor_tags])
    spans = tuple(zip(starts.tolist(), (starts + sizes).tolist(), strict=True))

    chip = Chip(user_mesh, tuple((areas * depth).tolist()), tuple(sizes.tolist()), mesh.area(INLET) * depth)
    width = volume * depth / (gap * length)
    return StandInChannel(gap, width, length, spans, mean_velocity=0.0, diffusivity=0.0, chip=chip)


def _volume(mesh: Mesh, facet_centres: np.ndarray) -> float:
    """Return the mesh's volume, by the divergence theorem."""
    _, facet_cells = boundary_facets(mesh.kind, mesh.cells)
    # The facets are taken as flat, so the cells must be too: a thin curved one bulges past its facet.
    cell_centres = mesh.points[mesh.cells[facet_cells, : CORNERS[mesh.kind]]].mean(axis=1)
    outward = np.sign(((facet_centres - cell_centres) * mesh.facet_normals).sum(axis=1))
    return float(outward @ (facet_centres * mesh.facet_normals).sum(axis=1)) / mesh.dimensions
