"""The boundaries of places, from a GeoJSON file."""

import collections
import dataclasses
import json
import logging
import os
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from jaxmal.errors import InputError, warn
from jaxmal.io.inputs import note_input
from jaxmal.io.tables.decoding import decode
from jaxmal.names import WITHIN, matched_places, name_key, some, with_nearest
from jaxmal.report.maps import Boundaries, Ring


@dataclasses.dataclass(frozen=True)
class Feature:
    properties: dict[str, str]
    rings: list[Ring]


def _ring(positions: list[list[float]], is_hole: bool) -> Ring:
    """Make a ring that winds the way a fill needs, which not every file keeps to."""
    ring = np.array([position[:2] for position in positions], dtype=float)
    if ring.ndim != 2 or len(ring) < 3 or not np.isfinite(ring).all():
        raise ValueError("a ring needs three positions or more, all of them numbers")
    x, y = ring.T
    is_anticlockwise = x @ np.roll(y, -1) > y @ np.roll(x, -1)
    return ring[::-1] if is_anticlockwise == is_hole else ring


def _rings(geometry: dict | None) -> Iterator[Ring]:
    """Yield the rings of a geometry's polygons. Points and lines have none."""
    kind = geometry and geometry["type"]
    if geometry and kind == "GeometryCollection":
        for part in geometry["geometries"]:
            yield from _rings(part)
    elif geometry and kind in ("Polygon", "MultiPolygon"):
        for polygon in [geometry["coordinates"]] if kind == "Polygon" else geometry["coordinates"]:
            yield from (_ring(positions, number > 0) for number, positions in enumerate(polygon))


def _feature(feature: dict) -> Feature:
    properties = {"id": feature.get("id"), **(feature.get("properties") or {})}
    texts = {key: str(value) for key, value in properties.items() if isinstance(value, str | int)}
    return Feature(texts, list(_rings(feature["geometry"])))


def read_features(path: str | os.PathLike[str]) -> list[Feature]:
    """Read each feature that has an area."""
    path = Path(path).expanduser()
    note_input(path)
    try:
        document = json.loads(decode(str(path), path.read_bytes(), is_table=False))
    except OSError as error:
        raise InputError(f"Cannot read the map {path}: {error.strerror}.") from None
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not GeoJSON: {error}. Export the map as GeoJSON.") from None
    kind = document.get("type") if isinstance(document, dict) else None
    if kind not in ("FeatureCollection", "Feature"):
        raise InputError(f"{path} holds no GeoJSON FeatureCollection. Export the map as GeoJSON.")
    features = []
    entries = [document] if kind == "Feature" else document.get("features") or ()
    for number, entry in enumerate(entries, 1):
        try:
            features.append(_feature(entry))
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise InputError(f"{path}, feature {number}, has a broken geometry: {error}.") from None
    if not any(feature.rings for feature in features):
        raise InputError(f"{path} has no polygons. Give the boundaries of the places, not points.")
    return [feature for feature in features if feature.rings]


def _name_property(features: Sequence[Feature], places: Sequence[str]) -> str:
    """Choose the property that names most places; and of equals, that with the most distinct names."""
    names = collections.defaultdict(set)
    for feature in features:
        for key, text in feature.properties.items():
            names[key].add(name_key(text))
    wanted = {name_key(place.rpartition(WITHIN)[2]) for place in places}
    return max(names, key=lambda key: (len(names[key] & wanted), len(names[key])), default="")


def _name_of(feature: Feature, key: str, wanted: set[str]) -> str:
    """Put another of its properties in front, where that makes the region and name of a place."""
    name = feature.properties.get(key, "")
    within = (region + WITHIN + name for region in feature.properties.values())
    return next((full for full in within if name_key(full) in wanted), name)


def boundaries_of(features: Sequence[Feature], places: Sequence[str]) -> Boundaries | None:
    """Match features to `places` by name, and warn of those on either side that match nothing."""
    key = _name_property(features, places)
    wanted = set(map(name_key, places))
    rings: dict[str, list[Ring]] = collections.defaultdict(list)
    shapes: collections.Counter[str] = collections.Counter()
    names = [_name_of(feature, key, wanted) for feature in features]
    matches = matched_places(names, places)
    for feature, written in zip(features, names, strict=True):
        name = matches.get(written, written)
        rings[name] += feature.rings
        shapes[name_key(name)] += 1
    unused = [name for name in rings if name and name_key(name) not in wanted]
    missing = [place for place in places if name_key(place) not in shapes]
    if len(missing) == len(places):
        warn(
            f"No map is drawn, since none of its names match: {with_nearest(missing, unused)}. Its "
            f"property '{key}' has {some(unused)}."
        )
        return None
    logging.getLogger("jaxmal").info(f"The map's names are those of its property '{key}'.")
    if missing:
        warn(f"The map has no shape for {with_nearest(missing, unused, len(missing))}.")
    if unused:
        warn(f"These shapes of the map match no place, and are left blank: {some(unused, 30)}.")
    if repeated := [place for place in places if shapes[name_key(place)] > 1]:
        warn(f"The map has several shapes named {some(repeated)}. Each is coloured as that place.")
    return Boundaries(dict(rings))
