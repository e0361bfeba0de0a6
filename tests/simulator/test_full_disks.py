"""The schedules' full disks, and proof that the checks of what is stored can fail."""

import math

import pytest

from coordinator.custody import Custody
from daeron.lab.simulator.auditor import Violation
from daeron.lab.simulator.schedule import Story
from daeron.lab.simulator.visits import VisitStory
from daeron_node.node.courier import Courier
from daeron_node.shards.synthetic import paper_shard


def begun(story):
    world = story.world
    world.start_coordinator(grace=0.0)
    for number, name in enumerate("abc"):
        world.add(name, paper_shard(number, 0, samples=20, dimension=3), 1e-3)
    return world


def a_fit_ends_on_a_full_disk(story):
    world = begun(story)
    world.disk.full = True
    assert world.run(30, world.is_settled)
    world.run(1.0, story.storage.look)
    world.disk.full = False
    world.run(1.0, story.storage.look)
    assert world.disk.models


def fits_end_without_the_coordinator(story):
    world = begun(story)
    assert world.run(30, world.is_settled)
    world.kill_coordinator()
    for name in "cb":
        world.stop(name)
        world.run(3.0)
    world.start_coordinator()
    world.run(3.0)
    story.storage.check_at_rest()
    assert len(world.disk.models) == 3


@pytest.mark.parametrize(
    ("kind", "script", "owner", "method", "bug", "complaint"),
    [
        (Story, a_fit_ends_on_a_full_disk, Custody, "retry", lambda *_: [], "there is room"),
        (VisitStory, a_fit_ends_on_a_full_disk, Custody, "retry", lambda *_: [], "there is room"),
        (VisitStory, a_fit_ends_on_a_full_disk, Custody, "_in_place_of", lambda _, it: it, "acknowledged"),
        (
            Story,
            fits_end_without_the_coordinator,
            Courier,
            "tick",
            lambda courier, _: setattr(courier, "due", math.inf),
            "fit of a, b is not stored",
        ),
    ],
)
def test_all_is_stored_and_a_deliberate_loss_is_caught(
    monkeypatch, kind, script, owner, method, bug, complaint
):
    def story():
        return Story(0, min_nodes=1) if kind is Story else VisitStory(0)

    script(story())
    monkeypatch.setattr(owner, method, bug)
    with pytest.raises(Violation, match=complaint):
        script(story())


def test_the_schedules_fill_the_disk():
    lines = []
    for seed in range(3):
        Story(seed, lines.append).play()
        if any("DISK FULL" in line for line in lines):
            return
    pytest.fail("no schedule filled the disk")
