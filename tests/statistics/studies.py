"""Real tables with the models that people fit to them, and a fit in the simulator."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
from statsmodels import datasets

from daeron.api.inputs import read_site
from daeron.api.model import Model
from daeron.api.options import read_keywords
from daeron.lab.simulator.world import World
from daeron_node.records.result import to_model


class Study(NamedTuple):
    frame: pd.DataFrame
    target: str
    loss: str
    exposure: str = ""


def _named(frame, *columns):
    return frame.assign(**{column: frame[column].map("group {:.0f}".format) for column in columns})


def load(name):
    """The data sets come with statsmodels, whose documentation credits them."""
    frame = getattr(datasets, name).load_pandas().data
    match name:
        case "longley":
            return Study(frame, "TOTEMP", "squared")
        case "grunfeld":
            return Study(frame, "invest", "squared")
        case "fair":
            frame = _named(frame.assign(affairs=1 * (frame.affairs > 0)), "occupation").iloc[::3]
            return Study(frame, "affairs", "logistic")
        case "cancer":
            return Study(frame.assign(size=np.log(frame.population)), "cancer", "poisson", "population")
        case "randhie":
            return Study(_named(frame.iloc[::10], "idp"), "mdvis", "poisson")
        case "scotland":
            return Study(frame, "YES", "gamma")
        case "anes96":
            return Study(
                _named(
                    frame[["logpopul", "selfLR", "age", "vote", "PID"]].assign(vote=frame.educ // 4),
                    "vote",
                    "PID",
                ),
                "PID",
                "multinomial",
            )


def uneven_sites(frame, target):
    """Sorted by the target, so that a site may hold one class or one level alone."""
    ordered = frame.sort_values(target, kind="stable")
    cuts = (len(frame) * np.array([0, 0.1, 0.6, 0.8, 1])).astype(int)
    return [ordered.iloc[start:end] for start, end in pairwise(cuts)]


def start(sites, step_time=1e-3, **options):
    settings = read_keywords(options, len(sites))[0]
    world = World(settings, 0, wire=True)
    world.start_coordinator(grace=0)
    for at, site in enumerate(sites):
        data, y = site if isinstance(site, tuple) else (site, None)
        world.add(f"site-{at}", read_site(data, y, settings), step_time)
    return world


def model_of(world):
    assert world.run(120, world.is_settled), [host.exit for host in world.hosts.values()]
    return Model(to_model(world.settings, world.stored.snapshot))


def simulated(sites, **options):
    return model_of(start(sites, **options))
