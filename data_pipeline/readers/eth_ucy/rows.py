"""Text files with rows of frame, pedestrian, x and y."""

import re
from pathlib import Path

import numpy as np

from data_pipeline.errors import InputError
from data_pipeline.formats import text
from data_pipeline.readers import caching
from data_pipeline.readers.recording import Recording
from data_pipeline.readers.scene_files import head
from data_pipeline.system import limits

AS_A_TABLE = "If it is a table of your own, give --columns time=1,track=2,x=3,y=4 and its frames a second as --rate."
_HEAD_BYTES = 1 << 14
_TITLE_LINES = 10
_BLANKS = str.maketrans("\"';", "   ")


def has_form(path: Path, frames_a_step: int | None) -> bool:
    """Whether it starts with such rows, whose frames lie whole steps apart if a step is given."""
    lines = head(path, _HEAD_BYTES).decode().splitlines()
    title, filled = _title_and_rows(lines)
    rows = np.array([_numbers(lines[number]) for number in filled[:-1] or filled]).reshape(-1, 4)
    if not len(rows) or np.isnan(rows[: 1 if frames_a_step else 3]).all():
        return False
    if header := next((line for line in title if re.search(r"(?i)(?<![a-z])x[\W_]+(\w+_)?y(?![a-z])", line)), None):
        return frames_a_step is None and header.strip("#%\"' ").lower().startswith("frame")
    frames = rows[np.isfinite(rows[:, 0]), 0]
    return frames_a_step is None or np.mean((frames - frames[0]) % frames_a_step == 0) > 0.7


@caching.until_changed(kept=8)
def parse(path: Path, frames_a_step: int) -> tuple[Recording, np.ndarray, int]:
    """The recording, the pedestrians' IDs, and the frame of step 0."""
    lines = text.as_utf8(path, text.read_bytes(path)).decode().splitlines()
    _, filled = _title_and_rows(lines)
    if not filled:
        raise InputError(f"{path} is empty. Download it again, or remove it.")

    def fault(row: int | np.integer, cause: str) -> InputError:
        return InputError(f"{path}, line {filled[row] + 1}: {cause}")

    rows = np.array([_numbers(lines[number]) for number in filled])
    usable = (np.abs(rows) <= limits.COORDINATE).all(axis=1) & (rows[:, :2] == np.round(rows[:, :2])).all(axis=1)
    if not usable.all():
        raise fault(
            usable.argmin(),
            f"{lines[filled[usable.argmin()]][:60]!r} is not a frame, a pedestrian's number, x and y. "
            "Correct the row, or if the file is cut off, download it again.",
        )
    frames, pedestrians = rows[:, :2].astype(int).T
    step, between = np.divmod(frames - frames.min(), frames_a_step)
    if between.any():
        row = np.argmax(between > 0)
        raise fault(
            row,
            f"frame {frames[row]} is not a multiple of {frames_a_step} after frame {frames.min()}. "
            f"Give the benchmark's usual files, in which {frames_a_step} frames are a step. {AS_A_TABLE}",
        )
    ids, track = np.unique(pedestrians, return_inverse=True)
    return Recording.of(track, step, rows[:, 2:], fault), ids, int(frames.min())


def _title_and_rows(lines: list[str]) -> tuple[list[str], list[int]]:
    """The lines of words above the rows, and the numbers of the other lines that aren't blank."""
    filled = [number for number, line in enumerate(lines) if line.strip(" \t,;\"'\x1a")]
    count = 0
    while count < min(_TITLE_LINES, len(filled) - 1) and re.match(r"\W*[^\W\d]", lines[filled[count]]):
        count += 1
    return [lines[number] for number in filled[:count]], filled[count:]


def _numbers(line: str) -> list[float]:
    """Commas separate the fields if nothing else does, and are decimal marks otherwise."""
    fields = line.translate(_BLANKS).split()
    if len(fields) != 4 or fields[0].endswith(","):
        fields = line.translate(_BLANKS).split(",")
    try:
        frame, pedestrian, x, y = (float(field.replace(",", ".")) for field in fields)
    except ValueError:
        return [np.nan] * 4
    return [frame, pedestrian, x, y]
