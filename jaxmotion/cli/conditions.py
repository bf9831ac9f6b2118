"""The flags that change the scenes before a model sees them."""

import argparse

from jaxmotion.cli.arguments import positive


def add_horizon(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--horizon", type=positive(float), metavar="SECONDS", help="cut the scenes' future to this")


def add_perturb(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--perturb",
        type=_faults,
        metavar="FAULT,...",
        help="give the scenes a tracker's faults, as in noise=0.1,missed=2,no_map; a wrong name lists them all",
    )


def _faults(text: str) -> str:
    from data_pipeline import faults

    faults.parse(text)  # so that a mistake shows before any model is loaded
    return text
