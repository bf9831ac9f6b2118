"""Shares windows out among training, validation and testing, so that no row is in two of them."""

from collections.abc import Mapping, Sequence

from data_pipeline.readers.split_names import SPLITS
from data_pipeline.readers.tables.rows import Recording
from data_pipeline.scene import DatasetSpec

_SHARES = (0.8, 0.9)  # where the training and the validation split end
_LONG = 20  # scenes end to end: a recording this long is split within itself
_ENOUGH = 10  # shorter recordings, to share them out whole

Spans = Mapping[str, tuple[float, float]]  # for each window, the times of its first and its last row


def assign(recordings: Sequence[tuple[Recording, Spans]], spec: DatasetSpec) -> dict[str, str | None]:
    """By a column or a folder, or by time. A window that crosses from one split into the next gets None."""
    long = _LONG * (spec.observed_steps + spec.future_steps) * spec.step_seconds
    short = sorted(
        (recording.rows.time[0], recording.name)
        for recording, spans in recordings
        if spans and not recording.split and recording.rows.time[-1] - recording.rows.time[0] < long
    )
    whole = {name: _split(number / len(short)) for number, (_, name) in enumerate(short) if len(short) >= _ENOUGH}
    splits = dict[str, str | None]()
    for recording, spans in recordings:
        split = recording.split or whole.get(recording.name)
        splits |= dict.fromkeys(spans, split) if split else _by_time(recording, spans)
    return splits


def _by_time(recording: Recording, spans: Spans) -> Mapping[str, str | None]:
    """A recording that is too short for any window to fit into a split is all for training."""
    start, end = recording.rows.time[[0, -1]]
    ends = {window: {_split((time - start) / (end - start)) for time in span} for window, span in spans.items()}
    splits = {window: own.pop() if len(own) == 1 else None for window, own in ends.items()}
    return splits if any(splits.values()) else dict.fromkeys(spans, SPLITS[0])


def _split(share: float) -> str:
    return SPLITS[sum(share >= border for border in _SHARES)]
