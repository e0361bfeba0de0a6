"""Standard errors of a pooled model: the program of any fit, with stored sums for its answers."""

import numpy as np

from daeron_node.arrays import Floats
from daeron_node.programs.curvature import Curvature
from daeron_node.programs.errors import standard_errors
from daeron_node.programs.fit import Direction, Fit
from daeron_node.protocol.state import Incumbent
from daeron_node.protocol.statistics import Statistics
from daeron_node.protocol.summaries import Measured
from daeron_node.questions.information import Inform, Information
from daeron_node.visits.cohort import Cohort
from daeron_node.visits.stored import position, total_gram


def with_errors(
    cohort: Cohort, measured: dict[str, Measured], found: Incumbent, curvature: Curvature
) -> Incumbent:
    """`curvature` is any that is near the model, for the frame to ask in."""
    problem, geometry = cohort.problem, curvature.geometry
    assert found.loss is not None and found.statistics is not None
    nothing: Floats = np.zeros(problem.size)
    here = position(problem, found.best, geometry.centre, found.loss, nothing)
    fit = Fit(found, here, Direction(geometry, nothing, 0.0), curvature.next_frame)
    program = standard_errors(problem, fit, found.statistics)
    try:
        question = next(program)
        while True:
            assert isinstance(question, Inform)
            question = program.send(_answer(cohort, measured, question))
    except StopIteration as end:
        statistics: Statistics = end.value
        return found._replace(statistics=statistics)


def _answer(cohort: Cohort, measured: dict[str, Measured], question: Inform) -> Information:
    sites = [(cohort.seats[name], part) for name, part in measured.items()]
    informations = [(seat, seat.share, part.information) for seat, part in sites]
    total = question.blank()._replace(
        gram=total_gram(informations, question.centre, question.axes),
        pearson=sum(seat.share * part.pearson for seat, part in sites),
        saturated=sum(seat.share * part.saturated for seat, part in sites),
    )
    if not question.sandwich:
        return total
    scatters = [
        (seat, seat.share * (seat.share * question.sampled_rows or 1.0), part.scatter)
        for seat, part in sites
        if part.scatter is not None
    ]
    return total._replace(scatter=total_gram(scatters, question.centre, question.axes))
