"""Argoverse 1's vector maps: one XML file a city."""

import functools
from pathlib import Path
from xml.etree.ElementTree import Element, ParseError

import numpy as np
from defusedxml import DefusedXmlException, ElementTree

from data_pipeline.errors import InputError
from data_pipeline.scene import Lanes, LaneType, Link, Polylines, Turn

MAP_FILES = {
    "PIT": "pruned_argoverse_PIT_10314_vector_map.xml",
    "MIA": "pruned_argoverse_MIA_10316_vector_map.xml",
}
_LINKS = {"successor": Link.SUCCESSOR, "l_neighbor_id": Link.LEFT, "r_neighbor_id": Link.RIGHT}
_FLAGS = {"True": 1, "False": 0}
_CURE = "Unpack it again from hd_maps.tar.gz."


def load_map(folder: Path, city: str) -> Lanes:
    path = folder / MAP_FILES[city]
    if not path.is_file():
        raise InputError(f"The map {path} is missing. Unpack hd_maps.tar.gz, and give its map_files as --maps.")
    status = path.stat()
    lanes = _cached(path, status.st_size, status.st_mtime_ns)
    if isinstance(lanes, str):
        raise InputError(lanes)
    return lanes


@functools.lru_cache(maxsize=4)
def _cached(path: Path, *stamp: int) -> Lanes | str:
    """Remembers a fault too, or a broken map would be parsed again for every scene."""
    try:
        return _parse(path)
    except InputError as error:
        return str(error)


def _parse(path: Path) -> Lanes:
    try:
        root = ElementTree.parse(path).getroot()
    except (ParseError, DefusedXmlException) as error:
        raise InputError(f"{path} is not a usable XML map ({error}). {_CURE}") from None
    nodes = {node.get("id"): node.attrib for node in root.iter("node")}
    ids, lines, attributes, links = [], [], [], set()
    for way in root.iter("way"):
        try:
            ids.append(int(way.attrib["lane_id"]))
            lines.append(_centreline(way, nodes))
            pairs = [(tag.attrib["k"], tag.attrib["v"]) for tag in way.iter("tag")]
            tags = dict(pairs)
            flags = _FLAGS[tags["is_intersection"]], _FLAGS[tags["has_traffic_control"]]
            attributes.append((flags[0], Turn[tags["turn_direction"]], flags[1], LaneType.VEHICLE))
            links |= {(ids[-1], int(v), _LINKS[k]) for k, v in pairs if k in _LINKS and v != "None"}
            links |= {(int(v), ids[-1], Link.SUCCESSOR) for k, v in pairs if k == "predecessor" and v != "None"}
        except (KeyError, ValueError) as error:
            raise InputError(f"{path}, lane {way.get('lane_id')}: missing or wrong value {error}. {_CURE}") from None
    if not ids:
        raise InputError(f"{path} holds no lane. {_CURE}")
    row = {lane: index for index, lane in enumerate(ids)}
    # The official maps refer to lanes that they lack.
    known = sorted((row[a], row[b], link) for a, b, link in links if a in row and b in row)
    return Lanes(np.array(ids), Polylines.of(lines), np.array(attributes), np.array(known, int).reshape(-1, 3))


def _centreline(way: Element, nodes: dict[str | None, dict[str, str]]) -> np.ndarray:
    references = [nodes[point.get("ref")] for point in way.iter("nd")]
    line = np.array([(float(node["x"]), float(node["y"])) for node in references])
    if len(line) < 2 or not np.isfinite(line).all():
        raise ValueError("(a centreline needs two or more finite points)")
    return line
