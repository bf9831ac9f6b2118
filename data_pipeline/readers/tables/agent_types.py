"""From any name for a kind of road user to an AgentType."""

import logging
import re
import unicodedata
from collections.abc import Mapping

import numpy as np

from data_pipeline.errors import InputError
from data_pipeline.formats.headers import key
from data_pipeline.formats.table import Labels
from data_pipeline.readers.tables.track_columns import words
from data_pipeline.scene import AgentType

_NAMES = {
    AgentType.VEHICLE: (
        "car veh auto automobile truck lorry van trailer truckbus suv pickup sedan taxi cart tractor hgv lgv "
        "semi semitrailer tram train av ego pkw lkw"
    ),
    AgentType.PEDESTRIAN: "person people ped human walker adult child skater wheelchair stroller pedestrianbicycle",
    AgentType.CYCLIST: "bicycle bike biker cycle cyc bicyclist tricycle tricyclist ebike rider scooter escooter",
    AgentType.MOTORCYCLIST: "motorcycle motorbike moto motor moped ptw",
    AgentType.BUS: "coach minibus",
    AgentType.STATIC: "bicyclerack barrier bollard sign pole",
    AgentType.CONSTRUCTION: "cone trafficcone",
    AgentType.UNKNOWN: "other others unset unclassified undefined misc none na nan",
}
_KNOWN = {
    **{name: kind for kind, names in _NAMES.items() for name in names.split()},
    **{key(kind.name): kind for kind in AgentType},
    **dict.fromkeys(("motorvehicle", "motorcar", "vehicleconstruction", "constructionvehicle"), AgentType.VEHICLE),
    "": AgentType.UNKNOWN,
}
_TELLING = (  # of several words in a name, the first of these decides: `vehicle.bus` is a bus
    AgentType.MOTORCYCLIST,
    AgentType.CYCLIST,
    AgentType.BUS,
    AgentType.VEHICLE,
    AgentType.PEDESTRIAN,
    AgentType.CONSTRUCTION,
    AgentType.STATIC,
    AgentType.UNKNOWN,
)

log = logging.getLogger("jaxmotion")


def agent_type(name: str) -> AgentType | None:
    name = unicodedata.normalize("NFKC", name)
    for whole in (_key(name), _key(name).removesuffix("s"), _key(name).removesuffix("es")):
        if whole in _KNOWN and (whole or not _key(name)):
            return _KNOWN[whole]
    if {"static", "rack"} & {*words(name)}:
        return AgentType.STATIC
    found = {_KNOWN.get(word) for word in words(name)}
    return next((kind for kind in _TELLING if kind in found), None)


def agent_types(source: object, labels: Labels, meanings: Mapping[str, str], other: AgentType | None) -> np.ndarray:
    """Each row's type. `meanings` translate the table's own names, and `other` is for those that stay unknown."""
    for meaning in meanings.values():
        if agent_type(meaning) is None:
            raise InputError(
                f"--types: {meaning!r} is no type. Give one of: {', '.join(AgentType.__members__).lower()}."
            )
    own = {_key(name): meaning for name, meaning in meanings.items()}
    kinds = [agent_type(own.get(_key(name), name)) for name in labels.values]
    if other is None and None in kinds:
        unknown = [name[:40] for name, kind in zip(labels.values, kinds, strict=True) if kind is None]
        log.warning(
            "%s: %d name(s) of types count as unknown: %s. Say what they are, as in --types NAME=car.",
            source,
            len(unknown),
            ", ".join(map(repr, unknown[:8])),
        )
    other = AgentType.UNKNOWN if other is None else other
    return np.array([other if kind is None else kind for kind in kinds], np.int8)[labels.rows]


def _key(name: str) -> str:
    """pandas writes a code as a float."""
    return key(re.sub(r"(?<=\d)[.,]0+$", "", name))
