"""A layout's liquid and sensors as shapely's regions. Only cases with a layout load this."""

import numpy as np
import shapely

from .chip import Layout, Shape

#: Points this close, as a share of the smallest thing that they belong to, are one point.
SLACK = 1e-3
#: The same for a spot's corner and the outline, both of which may have been rounded.
ON_THE_WALL = 1e-2


def polygon(shape: Shape) -> shapely.Polygon:
    return shapely.Polygon(shape.ring())


def size(region: shapely.Geometry) -> float:
    """Four times the area over the perimeter: a circle's diameter, a square's side, twice a thin stripe's width."""
    return 4 * region.area / region.length if region.length else 0.0


def liquid(outline: shapely.Polygon, pillars: list[shapely.Polygon], inlet: np.ndarray) -> shapely.Polygon:
    """The part between the pillars that the inlet feeds."""
    parts = shapely.get_parts(outline.difference(shapely.union_all(pillars)))
    return min(parts, key=shapely.Point(inlet.mean(axis=0)).distance, default=shapely.Polygon())


def wetted(layout: Layout) -> tuple[shapely.Polygon, np.ndarray]:
    """The liquid's plan, and what of each sensor lies in it."""
    region = liquid(shapely.Polygon(layout.outline), list(map(polygon, layout.pillars)), np.array(layout.inlet))
    return region, shapely.intersection([polygon(spot.shape) for spot in layout.spots], region)
