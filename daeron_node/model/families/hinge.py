"""The hinge loss of a linear support vector machine."""

from daeron_node.arrays import Floats
from daeron_node.model.families.quantile import Kinked


class Hinge(Kinked):
    name = "hinge"
    meaning = "mean hinge loss"
    target_kind = "label"
    classifies = True
    may_separate = True
    kink = 0.5
    no_errors = "the hinge loss has none; --loss logistic does"

    def tilt(self, target: Floats) -> Floats:
        return -0.5 * target

    def start(self, mean_target: float, rows: float) -> float:
        return 0.0
