import os

import pytest

from data_pipeline.errors import InputError
from data_pipeline.simulation import programs
from data_pipeline.simulation.programs import element

CENTRE = 5000 + 2000j
ARM = 130


@pytest.fixture(scope="session")
def sumo():
    try:
        programs.home()
    except InputError as error:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(str(error))


@pytest.fixture(scope="session")
def crossroads(sumo, tmp_path_factory):
    """A user's network, far from the origin: two lanes each way on four arms, and lights."""
    folder = tmp_path_factory.mktemp("crossroads")
    nodes = [element("node", id="centre", x=CENTRE.real, y=CENTRE.imag, type="traffic_light")]
    edges = []
    for arm in range(4):
        end = CENTRE + ARM * 1j**arm
        nodes.append(element("node", id=arm, x=end.real, y=end.imag))
        edges.append(element("edge", id=f"in{arm}", from_=arm, to="centre", numLanes=2, speed=12))
        edges.append(element("edge", id=f"out{arm}", from_="centre", to=arm, numLanes=2, speed=12))
    programs.write(folder / "nodes.xml", element("nodes", nodes))
    programs.write(folder / "edges.xml", element("edges", edges))
    options = {"node-files": "nodes.xml", "edge-files": "edges.xml", "output-file": "site.net.xml"}
    programs.run("netconvert", options | {"offset.disable-normalization": True, "no-turnarounds": True}, folder)
    return (folder / "site.net.xml").rename(folder / "my site, new.net.xml")
