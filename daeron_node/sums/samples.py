"""Runs the programs about columns, before any model, on tables that are all in this process."""

from collections.abc import Sequence
from typing import TypeVar

import numpy as np

from daeron_node.formula.basis import Basis
from daeron_node.programs.base import Program, Steps
from daeron_node.programs.basis import agree_basis
from daeron_node.shards.samples import FormulaSamples, Samples
from daeron_node.sums.driver import Run
from daeron_node.sums.vectors import answer_vector

T = TypeVar("T")


def add_up_samples(program: Program[T], sites: Sequence[Samples]) -> T:
    run = Run(program)
    while (question := run.request) is not None:
        assert not isinstance(question, Steps)
        run.advance(np.sum([answer_vector(question, site) for site in sites], axis=0))
    return run.result


def common_basis(sites: Sequence[FormulaSamples | None]) -> Basis:
    """None stands for a site whose formula needs no constants."""
    waiting = [site for site in sites if site is not None]
    return add_up_samples(agree_basis(waiting[0].formula), waiting) if waiting else ()
