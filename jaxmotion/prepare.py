"""Turns Argoverse 1 or 2, as downloaded and unpacked, into a store that serves every model.

If it is interrupted, or stops at a broken file, the same command goes on from there.

    jaxmotion prepare ~/argoverse1 --data data/av1
"""

from collections.abc import Sequence
from pathlib import Path

from jaxmotion import cli


def main(argv: Sequence[str] | None = None) -> None:
    parser = cli.Parser("prepare", __doc__)
    parser.add_argument("raw", type=Path, metavar="RAW", help="the folder that holds the splits train, val and test")
    parser.add_argument("--data", required=True, help="the folder for the store")
    parser.add_maps()
    parser.add_argument("--workers", type=int, metavar="N", help="processes (default: one for each core)")
    args = parser.parse(argv)

    from data_pipeline.readers import layouts
    from data_pipeline.writer import write_store

    store = write_store(layouts.open_dataset(args.raw, args.maps), args.data, args.workers)
    for name, split in store.splits.items():
        print(f"{name:6}{split['scenes']:10,} scenes{sum(split['shards'].values()) / 1e6:10,.1f} MB")


if __name__ == "__main__":
    cli.run(main)
