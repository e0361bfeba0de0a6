"""Six agents follow a source that moves 5 units a second. Each sees it displaced, but not on average."""

import numpy as np

from daeron.lab.simulator.fleet import Fleet
from daeron_node.protocol.settings import Settings

NAMES = [f"agent-{number}" for number in range(6)]
WARM_UP = 1.5  # seconds, in which the agents come from 10 units away and find their step


def source(time):
    return 10 * np.array([np.cos(time / 2), np.sin(time / 2)])


def gradient(number, x, time):
    angle = 2 * np.pi * number / len(NAMES)
    return x - source(time) - 0.2 * np.array([np.cos(angle), np.sin(angle)])


def in_range(number, time):
    """They move on paths of their own. A third of the pairs are out of range, and at times one is alone."""
    all_numbers = np.arange(len(NAMES))
    phases = all_numbers + 0.3 * time * (1 + all_numbers % 3), 2 * all_numbers + time / 2
    places = 4 * np.column_stack((np.cos(phases[0]), np.sin(phases[1])))
    return [
        name for name, place in zip(NAMES, places, strict=True) if np.linalg.norm(place - places[number]) < 6
    ]


def simulated_fleet(scale=1.0, origin=0.0, **settings):
    fleet = Fleet(Settings(**settings), seed=1)
    for number, name in enumerate(NAMES):
        fleet.add_agent(
            name, np.full(2, origin), lambda x, time, n=number: scale * gradient(n, x - origin, time)
        )
    return fleet


def errors(fleet, seconds, origin=0.0, by_distance=False):
    """Of each agent that runs, every 20 ms after the warm-up."""
    found = []
    while fleet.now < seconds:
        fleet.run(0.02)
        if by_distance:
            for number, name in enumerate(NAMES):
                fleet.link(name, in_range(number, fleet.now))
        if fleet.now > WARM_UP:
            found += [np.linalg.norm(x - origin - source(fleet.now)) for x in fleet.points().values()]
    return np.array(found)
