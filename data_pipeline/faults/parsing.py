"""Faults from the text of `--perturb`."""

import difflib
from typing import Any

from data_pipeline.errors import InputError
from data_pipeline.faults.kinds import Faults

_SHARES = ("dropped", "flipped", "map_thinned")


def parse(text: str) -> Faults:
    """From a text such as `noise=0.1,missed=2,no_map`. `clean` is no fault at all."""
    defaults = vars(Faults())
    if not isinstance(text, str) or not text.strip():
        raise InputError(f"--perturb is {text!r}. Give faults such as noise=0.1,missed=2, of: {', '.join(defaults)}.")
    chosen: dict[str, Any] = {}
    for part in text.split(","):
        name, equals, value = (word.strip() for word in part.partition("="))
        name = name.replace("-", "_")
        if name == "clean" and not equals:
            continue
        if name not in defaults:
            close = "".join(f" Did you mean {each}?" for each in difflib.get_close_matches(name, defaults, n=1))
            raise InputError(f"--perturb: there is no fault {name!r}.{close} The faults are: {', '.join(defaults)}.")
        if name in chosen:
            raise InputError(f"--perturb names {name} twice. Give each fault once.")
        chosen[name] = _strength(name, value, type(defaults[name]))
    return Faults(**chosen)


def _strength(name: str, text: str, kind: type) -> float:
    if kind is bool:
        if text:
            raise InputError(f"--perturb {name}={text}: this fault takes no value. Give {name} alone.")
        return True
    most = 1 if name in _SHARES else 1000
    try:
        if 0 <= kind(text) <= most:
            return kind(text)
    except ValueError:
        pass
    raise InputError(f"--perturb {name}={text}: give a {'whole ' * (kind is int)}number from 0 to {most}.")
