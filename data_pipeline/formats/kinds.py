"""Tells from a file's first bytes that it is not what its reader needs, and says what it is instead."""

import re
from pathlib import Path

from data_pipeline.errors import InputError

_PLACEHOLDERS = {
    rb"version https://(git-lfs|hawser)\.github\.com/spec/": (
        "a Git LFS pointer, and not the file itself. Get that with `git lfs pull` in its repository"
    ),
    rb"(/annex|(\.\./)*\.git/annex)/objects/": (
        "a git-annex pointer, and not the file itself. Get that with `git annex get` in its repository"
    ),
}
_SAVE = "Save the table as CSV or Parquet"
_BINARY = {
    rb"PK\x03\x04|\xd0\xcf\x11\xe0": "a workbook or an archive. Save or unpack the table as CSV",
    rb"BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a": "packed, and not by gzip. Unpack it",
    rb"\x89HDF": f"an HDF5 file. {_SAVE}",
    rb"\x93NUMPY": f"a NumPy array. {_SAVE}, or give the array to make_scene",
    rb"\x80[\x02-\x05]": f"a pickle, which could run code and is never opened. {_SAVE}",
    rb"ARROW1|FEA1": f"an Arrow or Feather file. {_SAVE}",
    rb"MATLAB \d\.\d MAT": f"a MATLAB file. {_SAVE}",
    rb"SQLite format 3": f"an SQLite database. {_SAVE}",
    rb"#ROSBAG": "a bag of ROS 1. Convert it to ROS 2, with Autoware's TrackedObjects",
    rb"\x89MCAP": "a ROS 2 bag. If it has tracks, end its name with .mcap",
    rb"%PDF-|\x89PNG|\xff\xd8\xff": "a document or a picture. Check that it is the right file",
}
_TEXT = {
    rb"\s*\Z": "empty. Download it again, or remove it",
    rb'\s*\{\s*"[^\n]*\}\s*\n\s*\{': f"in JSON lines. {_SAVE}, as with pandas.read_json(FILE, lines=True).to_csv(NEW)",
    rb'\s*(\{\s*["}]|\[\s*[\[{])': f"JSON. {_SAVE}, with a row for each track and time",
    rb"(?i)\s*<(!doctype html|html)": "a web page, as a failed download leaves one. Download the file itself",
    rb"\s*<(\?xml|!--|!DOCTYPE|\w+( +[\w:]+=|>\s*<))": f"XML, and not SUMO's floating-car data. {_SAVE}",
    rb"[^\n]*\0": f"binary, and of no kind that is known here. {_SAVE}",
}
_ENOUGH = 1 << 16


def refuse_placeholder(path: Path, content: bytes) -> None:
    _refuse(path, content, _PLACEHOLDERS)


def refuse_binary(path: Path, content: bytes) -> None:
    _refuse(path, content, _BINARY)


def refuse_other_text(path: Path, utf8: bytes) -> None:
    """Anything but delimited text."""
    _refuse(path, utf8, _TEXT)


def _refuse(path: Path, content: bytes, kinds: dict[bytes, str]) -> None:
    start = content[:_ENOUGH]
    for pattern, kind in kinds.items():
        if re.match(pattern, start):
            raise InputError(f"{path} is {kind}.")
