"""Runs the finish on tables in this process."""

from daeron.api.inputs import read_site
from daeron.api.model import Model
from daeron.api.options import read_keywords
from daeron_node.programs.analysis import analyse
from daeron_node.protocol.state import Snapshot
from daeron_node.records.result import to_model
from daeron_node.sums.driver import Run
from daeron_node.sums.sites import placed_objectives
from daeron_node.sums.vectors import answer_vector


def finish(sites, start=None, on_answers=None, **options):
    """The settings, the columns and the ended run. A site is a frame, or a pair of arrays."""
    settings = read_keywords(options, len(sites))[0]
    shards = [read_site(*(site if isinstance(site, tuple) else (site, None)), settings) for site in sites]
    objectives, schema = placed_objectives(shards, settings)
    for at, objective in enumerate(objectives):
        objective.site = f"site-{at}"
    run = Run(analyse(settings, schema, start, tuple(objective.site for objective in objectives)))
    while run.request is not None:
        answers = [answer_vector(run.request, objective) for objective in objectives]
        if on_answers:
            on_answers(run.request, answers)
        run.advance(sum(answers))
    return settings, schema, run


def model_of(sites, **options):
    settings, schema, run = finish(sites, **options)
    return Model(to_model(settings, Snapshot(1, 1, 1, schema, run.result, (), len(sites), 0, 0)))
