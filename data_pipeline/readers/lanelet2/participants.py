"""Who may use a lanelet, and in which directions, by its subtype and the tags that override it."""

from collections.abc import Mapping

from data_pipeline.scene import LaneType

Tags = Mapping[str, str]

SUBTYPES: dict[str, LaneType | None] = {
    **dict.fromkeys(["road", "highway", "play_street", "exit"], LaneType.VEHICLE),
    "bicycle_lane": LaneType.BIKE,
    "bus_lane": LaneType.BUS,
    **dict.fromkeys(["walkway", "shared_walkway", "sidewalk", "pedestrian_lane", "crosswalk", "stairs"]),
    **dict.fromkeys(["road_shoulder", "emergency_lane", "parking", "freespace", "keepout", "rail", "tram_lane"]),
}
_PARTICIPANTS = {  # the first that may pass gives a lane its type
    "vehicle:car": LaneType.VEHICLE,
    "vehicle:truck": LaneType.VEHICLE,
    "vehicle:motorcycle": LaneType.VEHICLE,
    "vehicle:bus": LaneType.BUS,
    "vehicle:taxi": LaneType.BUS,
    "bicycle": LaneType.BIKE,
}
_YES = ("yes", "true", "1")
_NO = ("no", "false", "0")


def subtype(tags: Tags) -> str:
    return tags.get("subtype", "").strip().lower() or "road"


def names_participants(tags: Tags) -> bool:
    return any(name.startswith("participant:") for name in tags)


def lane_type(tags: Tags) -> LaneType | None:
    """None if it is no lane. As in Lanelet2, `participant:*` tags bar all whom they don't allow."""
    if not names_participants(tags):
        return SUBTYPES.get(subtype(tags), LaneType.VEHICLE)
    return next((kind for who, kind in _PARTICIPANTS.items() if _value(tags, f"participant:{who}") in _YES), None)


def is_two_way(tags: Tags) -> bool:
    """For those after whom its type is named."""
    kind = lane_type(tags)
    return any(_value(tags, f"one_way:{who}") in _NO for who, own in _PARTICIPANTS.items() if own == kind)


def _value(tags: Tags, name: str) -> str:
    """Of the tag, or else of the nearest more general one: `one_way:vehicle` holds for `one_way:vehicle:car`."""
    while name and name not in tags:
        name = name.rpartition(":")[0]
    return tags.get(name, "").strip().lower()
