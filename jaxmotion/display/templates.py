"""Fills the HTML templates beside this file. Every value is escaped, and a page's policy allows no request."""

import base64
import hashlib
import operator
from typing import Any

import jinja2

from data_pipeline.system import files


def write_page(path: files.PathLike, template: str, script: str = "", **values: Any) -> None:
    """`script` is the only one that the page may run."""
    loader = jinja2.PackageLoader("jaxmotion.display", ".")
    environment = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters["percent"] = "{:.0%}".format
    environment.filters["item"] = operator.getitem
    script_hash = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    page = environment.get_template(template).render(script=script, script_hash=script_hash, **values)
    with files.atomic(path) as draft:
        draft.write_text(page, "utf-8", "replace")
