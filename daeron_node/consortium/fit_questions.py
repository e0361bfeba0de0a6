"""The questions that a consortium's fit may ask, with the words that an officer reads of each."""

from typing import Any, NamedTuple

import numpy as np

from daeron_node.arrays import Floats, Vector
from daeron_node.formula.basis import Basis, learnt_in
from daeron_node.model.families import make_family
from daeron_node.protocol.settings import Settings
from daeron_node.questions.base import expect
from daeron_node.questions.expand import Expand
from daeron_node.questions.folds import ExpandFolds
from daeron_node.questions.held_out import LocateScores, Validate
from daeron_node.questions.information import Inform
from daeron_node.questions.leverage import CrossProducts, Leverage
from daeron_node.questions.nuisance import TryNuisance
from daeron_node.questions.outline import Outline
from daeron_node.questions.residuals import Residuals
from daeron_node.questions.samples import Adopt, CountBelow, Deviate, ExtendPolynomial
from daeron_node.questions.survey import Survey
from daeron_node.questions.variances import FeatureMoments

COUNTS_TOLD = "counts of rows: in all, in each level and class, and where a column is not 0 or not 1"


class Counted(NamedTuple):
    counts: Floats


class Recount(NamedTuple):
    """A formula with knots or centres has its features only once those are agreed.

    It is asked twice: for the counts, and then to tell the sites which of the totals are above 0.
    """

    basis: Basis
    length: int
    present: Vector | None = None

    def blank(self) -> Counted:
        return Counted(np.zeros(self.length))

    def check(self, size: int, classes: int) -> None:
        expect(self.present is None or len(self.present) == size, "the counts don't fit the formula")

    def answer(self, site: object) -> Counted:
        raise ValueError("only a consortium's fit answers this")


def fit_questions(settings: Settings) -> dict[type[Any], str]:
    family = make_family(settings)
    questions: dict[type[Any], str] = {
        Survey: "the total weight, and rough means and spreads of the columns",
        CrossProducts: "sums of the products of pairs of features",
        Leverage: "counts of the rows that the features single out",
        Expand: "the loss, its gradient and its curvature at a trial model",
        Inform: "the curvature and the scatter of the gradients at the fitted model",
    }
    if family.target_kind == "classes":
        questions[Outline] = "parts of the curvature at a trial model"
    if family.kink:
        questions[Residuals] = "a histogram of the sizes of the residuals"
    if family.nuisance:
        questions[TryNuisance] = "the likelihood's derivatives in the dispersion"
    if settings.tune:
        questions[FeatureMoments] = "the features' means and variances"
    if settings.tune and family.is_quadratic:
        questions[ExpandFolds] = "the loss, its gradient and its curvature in each fold"
    if settings.holdout:
        questions[LocateScores] = "the mean and variance of the held-out rows' scores"
        questions[Validate] = "the loss on the held-out rows, and a histogram of their scores"
    if learnt_in(settings.formula):
        questions[Adopt] = "the number of rows that a spline, a polynomial or a centre rests on"
        questions[CountBelow] = "counts of rows below thresholds, which find a formula's knots"
        questions[Deviate] = "the mean and variance of what a formula centres or scales"
        questions[ExtendPolynomial] = "moments for a formula's polynomial"
        questions[Recount] = COUNTS_TOLD
    return questions
