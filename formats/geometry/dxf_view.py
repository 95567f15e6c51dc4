"""What a CAD program shows of a drawing's model space from above: blocks unpacked and clipped, and nothing hidden.

ezdxf can unpack blocks too, and its drawing front end does so. But it passes a nested block on as a block, which cannot
hold the shear of a turned block in a stretched one, and it leaves a nested array's pitch unscaled. So each entity is
flattened where it was drawn, and its points are moved by the product of the blocks' matrices.
"""

import functools
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import shapely
from ezdxf.document import Drawing
from ezdxf.xclip import XClip

from ...model.errors import InputError
from .dxf_curves import band_edges, centre_line, hatch_edges
from .regions import END_GAP, enclosed, extent, filled, polygons_of

MAX_ENTITIES = 20_000
#: This bounds the memory that blocks unpack into. A circle takes about 500 points, and so the most pillars and spots
#: that a chip may have take 2 million.
MAX_POINTS = 5_000_000
#: The group code of each element in a line type's pattern. A negative length is a gap (DXF reference, LTYPE).
_DASH_LENGTH = 49
_CURVE_TYPES = ("LINE", "ARC", "CIRCLE", "ELLIPSE", "SPLINE", "LWPOLYLINE", "POLYLINE")
_SOLID_TYPES = ("SOLID", "TRACE")
#: These could bound the liquid, and so are refused rather than passed over.
_UNREAD_TYPES = ("3DFACE", "REGION", "3DSOLID", "BODY", "MESH", "MLINE", "MPOLYGON")
#: Text, dimensions, pictures and aids to drawing bound no liquid.
_ANNOTATION_TYPES = (
    *("TEXT", "MTEXT", "ATTDEF", "ATTRIB", "RTEXT", "ARCALIGNEDTEXT", "ACAD_TABLE"),
    *("DIMENSION", "ARC_DIMENSION", "LARGE_RADIAL_DIMENSION", "LEADER", "MLEADER", "MULTILEADER", "TOLERANCE"),
    *("IMAGE", "OLEFRAME", "OLE2FRAME", "POINT", "XLINE", "RAY", "VIEWPORT", "LIGHT"),
)


class Fill(NamedTuple):
    """A filled area on a layer. That of a wide polyline has its `centre` line too."""

    region: shapely.Geometry
    layer: str
    centre: shapely.LineString | None = None


@dataclass
class View:
    """All that shows, in the drawing's unit. `notes` say what was not read as it shows, and what to do.

    The `aids` are those of the `lines` that are dashed or on a layer that is not plotted, as construction lines are.
    """

    lines: list[shapely.LineString] = field(default_factory=list)
    aids: list[shapely.LineString] = field(default_factory=list)
    solids: list[Fill] = field(default_factory=list)
    hatches: list[Fill] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


class _Clip(NamedTuple):
    """The boundary that a block is clipped to. If it is `inverted`, what lies outside shows."""

    region: shapely.Geometry
    inverted: bool

    def shown(self, geometry: shapely.Geometry) -> shapely.Geometry:
        return geometry.difference(self.region) if self.inverted else geometry.intersection(self.region)


class _Placement(NamedTuple):
    """Where a block's entities show. `matrix` takes a row (x, y, z, 1) to the model space.

    Entities on layer 0 take the `layer` that the block was placed on, and those whose line type is BYBLOCK take its
    `linetype`. `blocks` names the block and those that hold it, and `clips` has the boundaries that clip any of them.
    """

    matrix: np.ndarray
    layer: str = "0"
    clips: tuple[_Clip, ...] = ()
    blocks: tuple[str, ...] = ()
    linetype: str = "continuous"

    def in_plan(self, points: np.ndarray) -> np.ndarray:
        """Return where points of the block, which have two coordinates or three, lie as seen from above."""
        moved = points @ self.matrix[: points.shape[1], :2] + self.matrix[3, :2]
        if not np.isfinite(moved).all():
            raise ValueError("a coordinate is no number")
        return moved


def view_of(drawing: Drawing) -> View:
    """Return what shows of a drawing. Raises InputError, without the file's name, for what cannot be read."""
    viewer = _Viewer(drawing)
    viewer.add_entities(drawing.modelspace(), _Placement(np.eye(4)))
    return viewer.view


class _Viewer:
    """Walks through a drawing and its blocks, and gathers its `view`."""

    def __init__(self, drawing: Drawing) -> None:
        self.view = View()
        # CAD programs ignore the case of a layer's name.
        self._frozen = {layer.dxf.name.lower() for layer in drawing.layers if layer.is_frozen()}
        self._off = {layer.dxf.name.lower() for layer in drawing.layers if layer.is_off()}
        # No CAD program plots Defpoints, whatever the file says.
        self._unplotted = {"defpoints", *(layer.dxf.name.lower() for layer in drawing.layers if not layer.dxf.plot)}
        self._layer_linetypes = {layer.dxf.name.lower(): layer.dxf.linetype.lower() for layer in drawing.layers}
        self._dashed = {
            linetype.dxf.name.lower()
            for linetype in drawing.linetypes
            if any(tag.code == _DASH_LENGTH and tag.value < 0 for tag in linetype.pattern_tags.tags)
        }
        self._entity_count = 0
        self._point_count = 0
        # A block's entities are flattened once, however often it is placed.
        self._centre_line = functools.cache(centre_line)
        self._band_edges = functools.cache(band_edges)
        self._hatch_edges = functools.cache(hatch_edges)

    def add_entities(self, entities: Iterable[Any], placement: _Placement) -> None:
        for entity in entities:
            self._entity_count += 1
            if self._entity_count > MAX_ENTITIES:
                raise InputError(f"has over {MAX_ENTITIES:,} entities. Export the chamber alone, as polylines.")
            layer, invisible = _layer_and_invisibility(entity)
            layer = placement.layer if layer == "0" else layer
            if invisible or layer in self._frozen:
                continue
            if entity.dxftype() == "INSERT":
                # Freezing a block's layer hides all of it. Turning that off hides only what takes the layer.
                self._add_block(entity, layer, placement)
            elif layer not in self._off:
                self._add_entity(entity, layer, placement)

    def _add_block(self, insert: Any, layer: str, outer: _Placement) -> None:
        name = insert.dxf.name
        block = insert.block()
        if block is None:
            raise InputError(f"places the block '{name}', but does not define it. Export it again.")
        if name in outer.blocks:
            raise InputError(f"has a block '{name}' that holds itself. Export it again.")
        if block.block.is_xref or block.block.is_xref_overlay:
            if layer not in self._off:
                source = block.block.dxf.xref_path or name
                self._note(
                    f"left out the external reference '{source}'. Bind it into the drawing, or freeze its layer."
                )
            return
        if not len(block):
            return
        clipping = XClip(insert)
        is_clipped = clipping.has_clipping_path and clipping.is_clipping_enabled
        for single in insert.multi_insert() if insert.mcount > 1 else [insert]:
            matrix = np.array(list(single.matrix44().rows())) @ outer.matrix
            placement = _Placement(
                matrix, layer, outer.clips, (*outer.blocks, name), self._linetype(insert, layer, outer)
            )
            if is_clipped:
                boundary = clipping.get_block_clipping_path()
                corners = placement.in_plan(np.array([(corner.x, corner.y) for corner in boundary.inner_polygon()]))
                placement = placement._replace(clips=(*outer.clips, _Clip(filled(corners), boundary.is_inverted_clip)))
            self.add_entities(block, placement)

    def _add_entity(self, entity: Any, layer: str, placement: _Placement) -> None:
        kind = entity.dxftype()
        if kind == "POLYLINE" and (entity.is_polygon_mesh or entity.is_poly_face_mesh):
            kind = "MESH"
        if kind in _CURVE_TYPES:
            self._add_curve(entity, layer, placement)
        elif kind in _SOLID_TYPES:
            region = filled(self._placed(self._centre_line(entity), placement))
            _add_fill(self.view.solids, Fill(region, layer), placement)
        elif kind == "HATCH":
            areas = [filled(self._placed(edge, placement)) for edge in self._hatch_edges(entity)]
            # An island within a hatch is bare, and one within that is filled again.
            region = functools.reduce(shapely.symmetric_difference, areas, shapely.Polygon())
            _add_fill(self.view.hatches, Fill(region, layer), placement)
        elif kind in _UNREAD_TYPES:
            raise InputError(f"has a {kind}, which is not read. Redraw it as a polyline, or turn its layer off.")
        elif kind == "WIPEOUT":
            self._note("read what lies under a WIPEOUT too. Erase what that hides, and turn its layer off.")
        elif kind not in _ANNOTATION_TYPES:
            self._note(f"left out each {kind}. Redraw it as a polyline, or turn its layer off.")

    def _add_curve(self, entity: Any, layer: str, placement: _Placement) -> None:
        points = self._placed(self._centre_line(entity), placement)
        if len(points) < 2 or not np.ptp(points, axis=0).any():
            return
        line = shapely.LineString(points)
        if edges := self._band_edges(entity):
            band = shapely.union_all([filled(self._placed(edge, placement)) for edge in edges])
            # Where a polyline has no width, its line stands out of the band.
            mean_width = band.area / line.length
            if band.buffer(mean_width / 2).covers(line):
                is_whole = all(clip.shown(line).equals(line) for clip in placement.clips)
                _add_fill(self.view.solids, Fill(band, layer, line if is_whole else None), placement)
                return
            self._note("left out the width of a polyline that has one only in places. Give it one throughout, or none.")
        lines = [line]
        for clip in placement.clips:
            lines = [part for whole in lines for part in self._clipped(whole, clip)]
        self.view.lines += lines
        if layer in self._unplotted or self._linetype(entity, layer, placement) in self._dashed:
            self.view.aids += lines

    def _linetype(self, entity: Any, layer: str, placement: _Placement) -> str:
        """Return the name, in lower case, of the line type that an entity shows in."""
        name = entity.dxf.linetype.lower()
        if name == "bylayer":
            return self._layer_linetypes.get(layer, "continuous")
        return placement.linetype if name == "byblock" else name

    def _clipped(self, line: shapely.LineString, clip: _Clip) -> list[shapely.LineString]:
        """Return what shows of a line. A loop that the boundary cuts is closed along it."""
        shown = clip.shown(line)
        gap = END_GAP * extent(line)
        if shown.length < gap:
            return []
        if line.difference(shown.buffer(gap)).is_empty:
            return [line]
        if shapely.Point(line.coords[0]).distance(shapely.Point(line.coords[-1])) > gap:
            return [part for part in shapely.get_parts(shown) if part.length]
        self._note("closed the loops that a block's clipping boundary cuts along it. To be sure, trim and close them.")
        regions = [part for region in enclosed(line) for part in polygons_of(clip.shown(region))]
        return [shapely.LineString(ring) for ring in shapely.get_rings(regions)] if regions else []

    def _placed(self, points: np.ndarray, placement: _Placement) -> np.ndarray:
        self._point_count += len(points)
        if self._point_count > MAX_POINTS:
            raise InputError(f"has curves of over {MAX_POINTS:,} points in all. Export the chamber alone.")
        return placement.in_plan(points)

    def _note(self, message: str) -> None:
        if message not in self.view.notes:
            self.view.notes.append(message)


def _layer_and_invisibility(entity: Any) -> tuple[str, bool]:
    """Return the name of an entity's layer in lower case, and whether the entity itself is marked as invisible."""
    # Of a type that it does not know, ezdxf keeps the attributes apart.
    attributes = entity.graphic_properties() if hasattr(entity, "xtags") else entity.dxf.all_existing_dxf_attribs()
    return attributes.get("layer", "0").lower(), bool(attributes.get("invisible"))


def _add_fill(fills: list[Fill], fill: Fill, placement: _Placement) -> None:
    region = fill.region
    for clip in placement.clips:
        region = clip.shown(region)
    if region.area:
        fills.append(fill._replace(region=region))
