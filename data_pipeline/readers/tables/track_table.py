"""From one table to its recordings: each one's rows, checked, in seconds and in the order of time."""

import contextlib
import logging
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from data_pipeline.errors import InputError
from data_pipeline.formats import text
from data_pipeline.formats.headers import key
from data_pipeline.formats.table import Labels, Source, Table, two_places
from data_pipeline.readers.tables import forms, frames, velocities
from data_pipeline.readers.tables import track_columns as columns
from data_pipeline.readers.tables.agent_types import agent_types
from data_pipeline.readers.tables.forms import Form
from data_pipeline.readers.tables.options import TableOptions
from data_pipeline.readers.tables.rows import Reading, Recording, Rows
from data_pipeline.readers.tables.sampling import longest_interval
from data_pipeline.scene import AgentType
from data_pipeline.system import limits

STAGES = 4  # how often `read_tracks` reports progress
_REQUIRED = ("track", "time", "x", "y")
_TOTALS = ("total", "totals", "grandtotal", "sum", "mean", "average")
_SHORTEST = 1e-4  # seconds between a track's rows; below it the unit is in doubt

log = logging.getLogger("jaxmotion")


def open_table(path: Path, options: TableOptions, glance: bool = False) -> tuple[Source, Form]:
    chosen = options.chosen()
    source = Source(path, columns.NAMES | chosen | {"forms": forms.EXPECTED}, limits.TABLE_BYTES, glance)
    form = forms.recognise(source)
    own = {column: (name, *columns.NAMES.get(column, ())) for column, name in form.columns.items()}
    source.wanted = columns.NAMES | own | chosen
    return source, form


def read_tracks(path: Path, options: TableOptions, step: float, advance: Callable[[], object]) -> list[Recording]:
    table, form = _read(path, options)
    advance()
    points = table.points("x", "y", blank=True)
    if not (placed := ~np.isnan(points).any(axis=1)).all():
        log.info("%s: %d row(s) have no position, and count as missing.", path, (~placed).sum())
        table = table.where(placed)
        points = points[placed]
    if not len(table):
        raise InputError(f"{path} has no row with a position. Check the file, and --columns.")
    reading = _reading(table, form, options, points)
    nothing = np.zeros(len(table), np.int8)
    tracks = table.identifiers("track") if "track" in table else Labels([text.stem(path)], nothing)
    tracks = tracks._replace(rows=tracks.rows.astype(np.int32))
    scenes = table.identifiers("scene") if "scene" in table else Labels([""], nothing)
    splits = table.choices("split", columns.SPLIT_NAMES) if "split" in table else nothing
    seconds, unit_is_known = _seconds(table, form, options)
    rows = Rows(
        seconds,
        tracks.rows,
        points,
        _types(table, tracks, form, options),
        table.choices("role", columns.ROLES).astype(np.int8) if "role" in table else nothing,
        _radians(table, form, options) if "heading" in table else None,
        _sizes(table, reading.frame, options),
        velocities.read(table, reading.frame, options),
    )
    advance()
    group = scenes.rows.astype(np.int32) * len(columns.SPLITS) + splits
    order = np.lexsort((rows.time, group))
    longest = longest_interval(step) if unit_is_known or options.step else 0.9
    order = order[_distinct(table, tracks, group, rows, order, longest, reading)]
    advance()
    has_splits = "split" in table
    del table
    recordings = []
    for own in np.split(order, np.flatnonzero(np.diff(group[order])) + 1):
        split = columns.SPLITS[splits[own[0]]] if has_splits else None
        kept = rows.take(own)
        used, track = _renumbered(kept.track)
        ids = [tracks.values[number] for number in used]
        recordings.append(
            Recording(scenes.values[scenes.rows[own[0]]], split, ids, kept._replace(track=track), reading)
        )
    advance()
    return recordings


def _read(path: Path, options: TableOptions) -> tuple[Table, Form]:
    source, form = open_table(path, options)
    required = [name for name in _REQUIRED if name != "track" or not options.together]
    required += [column for column, names in options.chosen().items() if names and column not in required]
    shown = ", ".join(name[:40] for name in (source.first_row or source.names)[:30])
    cure = f"It has {shown!r}. Say which is which, as in --columns track=NAME,time=NAME."
    if source.first_row:
        cure = (
            f"Its first row is {shown!r}. Number the columns, as in --columns time=1,track=2,x=3,y=4, or add a header."
        )
    return form.mend(_without_totals(source.read(required, cure))), form


def _without_totals(table: Table) -> Table:
    """A spreadsheet's last row of sums would pass for a track that is seen once."""
    for name in ("track", "time", "scene"):
        if name in table and pa.types.is_string((column := table.columns[name]).type):
            last = column[-1].as_py() or ""
            if key(last) in _TOTALS and pc.equal(column, last).true_count == 1:
                log.info("%s", table.wrong(name, len(table) - 1, ", so the row is left out."))
                return table.where(np.arange(len(table)) < len(table) - 1)
    return table


def _reading(table: Table, form: Form, options: TableOptions, points: np.ndarray) -> Reading:
    named = frames.unit_of(table)
    given = options.length_unit()
    if given and named not in (None, columns.PIXELS, given):
        names = f"{table.names['x']} and {table.names['y']}"
        raise InputError(f"{table.path}: the names {names} give another unit than --unit. Drop it, or rename them.")
    unit = given or named or form.unit
    if unit == columns.PIXELS:
        whose = f"is of {form.name}, whose positions are" if form.name else "has its positions"
        raise InputError(f"{table.path} {whose} in pixels. Give the metres per pixel as --unit.")
    if unit == columns.DEGREES:
        frames.require_degrees(table, points)
        if options.y_down:
            raise InputError(f"{table.path} has latitudes, which can't point down. Drop --y-down.")
    origin = None if options.origin is None else (float(options.origin[0]), float(options.origin[1]))
    frame = frames.Frame(unit or 1.0, options.y_down or form.y_down, origin)
    compass = options.compass or (form.compass and "heading" not in options.chosen())
    return Reading(table.path, form.name, frame, unit is not None, compass, form.partners)


def _seconds(table: Table, form: Form, options: TableOptions) -> tuple[np.ndarray, bool]:
    """And whether anything says what the column's unit is."""
    name = table.names["time"]
    if table.is_dates("time"):
        if options.rate:
            raise InputError(f"{table.path}: the column {name} holds dates or times of day. Drop --rate.")
        return table.date_seconds("time"), True
    rate = options.rate or columns.ticks(name)
    counts_frames = key(name) in map(key, columns.FRAMES)
    if rate is None and (counts_frames or "time" not in options.chosen()):
        rate = form.rate
    if rate is None and counts_frames:
        meta = forms.meta_file(table.path, forms.RECORDING_META)
        if not (form.meta and meta.exists()):
            cure = f"Put {meta.name} beside it, or give" if form.meta else "Give"
            raise InputError(f"{table.path}: the column {name} counts frames. {cure} the frames a second as --rate.")
        rate = forms.frame_rate(meta)
    return table.numbers("time", 1e20) / (rate or 1), rate is not None


def _types(table: Table, tracks: Labels, form: Form, options: TableOptions) -> np.ndarray:
    meanings = {**form.types, **options.type_names()}
    if "type" in table:
        return agent_types(table.path, table.labels("type", blank=True), meanings, form.other_type)
    if form.meta and "type" not in options.chosen():
        if (meta := forms.meta_file(table.path, forms.TRACKS_META)).exists():
            classes = forms.classes(meta)
            names = [classes.get(track.removesuffix(".0"), "") for track in tracks.values]
            if "" in names:
                log.warning("%s gives %d track(s) no class, so their type is unknown.", meta, names.count(""))
            return agent_types(meta, Labels(names, tracks.rows), meanings, None)
        log.warning("%s is missing, so the tracks' types are unknown.", meta)
    if options.types:
        raise InputError(f"{table.path} has no column of types for --types. Name it, as in --columns type=NAME.")
    return np.full(len(table), AgentType.UNKNOWN if form.other_type is None else form.other_type, np.int8)


def _radians(table: Table, form: Form, options: TableOptions) -> np.ndarray:
    values = table.numbers("heading", 1e6, blank=True)
    name = table.names["heading"]
    in_radians = bool({"rad", "radians"} & {*columns.words(name)})
    if in_radians and options.heading_degrees:
        raise InputError(f"{table.path}: the name of {name} says radians. Drop --heading-degrees, or rename it.")
    beyond = np.abs(values) > 2 * np.pi + 0.01
    implied = form.heading_degrees or (options.compass and beyond.any())
    if "deg" in key(name) or options.heading_degrees or (implied and not in_radians):
        return np.radians(values)
    if beyond.any():
        cure = (
            ", which is beyond a full turn in radians. If it is degrees, give --heading-degrees, or for bearings, "
            "clockwise from north, --compass."
        )
        raise table.wrong("heading", beyond.argmax(), cure)
    return values


def _sizes(table: Table, frame: frames.Frame, options: TableOptions) -> np.ndarray | None:
    """Columns that only happen to have these names are no fault."""
    chosen = any(options.chosen().get(name) for name in ("length", "width"))
    if "length" not in table or "width" not in table:
        if chosen:
            raise InputError(f"{table.path} needs both a length and a width. Name both in --columns, or neither.")
        return None
    with contextlib.nullcontext() if chosen else contextlib.suppress(InputError):
        unit = columns.length_unit(table.names["length"])
        metres = next(each for each in (unit, frame.unit, 1.0) if not isinstance(each, str | None))
        sizes = table.points("length", "width", blank=True) * metres
        sizes[~((sizes > 0) & (sizes < limits.COORDINATE)).all(axis=1)] = np.nan
        return sizes
    return None


def _distinct(
    table: Table, tracks: Labels, group: np.ndarray, rows: Rows, order: np.ndarray, longest: float, reading: Reading
) -> np.ndarray:
    """Which of the rows in `order` are no exact repeats. Refuses times and positions whose unit is in doubt."""
    by_track = np.argsort(rows.track[order], kind="stable")
    ordered = order[by_track]
    same_track = (np.diff(group[ordered]) == 0) & (np.diff(rows.track[ordered]) == 0)
    waits = np.diff(rows.time[ordered])
    moves = np.hypot(*(np.diff(axis[ordered]) for axis in rows.points.T))
    repeats = same_track & (waits == 0)
    if (clashes := repeats & (moves > 0)).any():
        fault = two_places(table, tracks, ordered[1:][clashes], "time")
        raise InputError(f"{fault} If the table holds several recordings, name their column: --columns scene=NAME.")
    if not (onward := same_track & ~repeats).any():
        raise InputError(f"{table.path}: no track has rows at two times. Check which column names the tracks.")
    waits = waits[onward]
    if not _SHORTEST <= (interval := float(np.median(waits))) <= longest:
        raise InputError(
            f"{table.path}: a track's rows lie {interval:g} s apart, if {table.names['time']} is read right. Give how "
            "many of its units make a second as --rate, such as 1000 for milliseconds. A track needs a row a second, "
            "or one each --step."
        )
    if reading.frame.unit == 1:
        cure = "If x is the longitude and y the latitude, give --unit deg."
        limits.require_metres(table.path, rows.points, moves[onward] / np.maximum(waits, _SHORTEST), cure)
    distinct = np.ones(len(order), bool)
    distinct[by_track[1:][repeats]] = False
    return distinct


def _renumbered(track: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `np.unique` with its inverse, but without a sort where the numbers lie close together."""
    if track.max() > 8 * len(track):
        return np.unique(track, return_inverse=True)
    used = np.bincount(track) > 0
    return np.flatnonzero(used), (np.cumsum(used, dtype=np.int32) - 1)[track]
