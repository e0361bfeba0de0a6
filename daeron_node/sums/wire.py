"""Questions as they travel. Only those that are listed here can be asked of another process."""

from typing import Any

from daeron_node.protocol.codec import BadMessage, pack, unpack
from daeron_node.protocol.questions import Asked
from daeron_node.questions.at_site import AtSite
from daeron_node.questions.base import Question
from daeron_node.questions.expand import Expand
from daeron_node.questions.folds import ExpandFolds
from daeron_node.questions.held_out import LocateScores, Validate
from daeron_node.questions.information import Inform
from daeron_node.questions.interior import Advance, Linearise, Search
from daeron_node.questions.life_table import CountEvents, LocateTimes
from daeron_node.questions.nuisance import TryNuisance
from daeron_node.questions.outline import Outline
from daeron_node.questions.probe import Probe
from daeron_node.questions.residuals import Residuals
from daeron_node.questions.samples import ABOUT_SAMPLES
from daeron_node.questions.survey import Survey
from daeron_node.questions.variances import FeatureMoments

# A question's place in this list is its number on the wire.
QUESTIONS: list[type[Any]] = [
    Survey,
    Expand,
    Probe,
    Outline,
    Linearise,
    Search,
    Advance,
    FeatureMoments,
    ExpandFolds,
    Inform,
    Residuals,
    LocateScores,
    Validate,
    TryNuisance,
    LocateTimes,
    CountEvents,
    *ABOUT_SAMPLES,
]


def pack_question(question: Question[Any]) -> Asked:
    if isinstance(question, AtSite):
        return pack_question(question.question)._replace(site=question.site)
    return Asked(QUESTIONS.index(type(question)), pack(question))


def unpack_question(asked: Asked, size: int, classes: int) -> Question[Any]:
    """Raises BadMessage unless it is a question about a model of this length and these intercepts."""
    if asked.kind >= len(QUESTIONS):
        raise BadMessage("unknown kind of question")
    question: Question[Any] = unpack(QUESTIONS[asked.kind], asked.body)
    try:
        question.check(size, classes)
    except ValueError as error:
        raise BadMessage(str(error)) from None
    return AtSite(asked.site, question) if asked.site else question
