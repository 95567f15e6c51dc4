"""A layout's liquid and sensors as shapely's regions. Only cases with a layout load this."""

import numpy as np
import shapely

from .chip import Layout, Shape

#: Points this close, as a share of the smallest thing that they belong to, are one point.
SLACK = 1e-3
#: The same for a spot's corner and the outline, both of which may have been rounded.
ON_THE_WALL = 1e-2


def polygon(shape: Shape) -> shapely.Polygon:
    """Return a shape as shapely's polygon."""
    return shapely.Polygon(shape.ring())


def hydraulic_width(region: shapely.Geometry) -> float:
    """Return a region's width, as four times its area over its perimeter.

    That is a circle's diameter, a square's side, and twice a thin stripe's width.
    """
    return 4 * region.area / region.length if region.length else 0.0


def liquid_plan(outline: shapely.Polygon, pillars: list[shapely.Polygon], inlet: np.ndarray) -> shapely.Polygon:
    """Return the part of the outline, between the pillars, that the inlet feeds."""
    parts = shapely.get_parts(outline.difference(shapely.union_all(pillars)))
    return min(parts, key=shapely.Point(inlet.mean(axis=0)).distance, default=shapely.Polygon())


def wetted(layout: Layout) -> tuple[shapely.Polygon, np.ndarray]:
    """Return the liquid's plan, and the part of each sensor that lies in it."""
    region = liquid_plan(shapely.Polygon(layout.outline), list(map(polygon, layout.pillars)), np.array(layout.inlet))
    return region, shapely.intersection([polygon(spot.shape) for spot in layout.spots], region)
