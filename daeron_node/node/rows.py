"""A site's rows, and their place in the job's coordinates."""

from typing import Any

import numpy as np

from daeron_node.arrays import Floats
from daeron_node.model.objective import Objective
from daeron_node.protocol.merging import keeping, positions
from daeron_node.protocol.names import level_key
from daeron_node.protocol.schema import Schema, feature_count
from daeron_node.questions.base import Question
from daeron_node.sums.sites import place
from daeron_node.sums.vectors import answer_vector


class SiteRows:
    """Only tasks call it, so no message can move the rows while they are in use."""

    def __init__(self, objective: Objective, schema: Schema, revision: int = 0) -> None:
        self.objective, self.schema, self.revision = objective, schema, revision
        self.job_schema: Schema | None = None

    def placed(self, job: Schema) -> Objective:
        if job is not self.job_schema and job != self.job_schema:
            place(self.objective, self.schema, job)
        self.job_schema = job
        return self.objective

    def subgradient(self, job: Schema, model: Floats, batched: bool) -> tuple[float, Floats]:
        return self.placed(job).subgradient(model, batched)

    def answer(self, job: Schema, question: Question[Any]) -> Floats:
        return answer_vector(question, self.placed(job))

    def usage(self, job: Schema) -> Floats:
        """1 for each of the job's features, and then of its labels, that this site has."""
        features = np.zeros(feature_count(job))
        features[positions(self.schema, job)] = 1.0
        own = set(map(level_key, self.schema.labels))
        return np.append(features, [float(level_key(label) in own) for label in job.labels])


def usage_length(job: Schema) -> int:
    return feature_count(job) + len(job.labels)


def in_use(job: Schema, usage: Floats) -> Schema:
    """The job's schema with only what some site has, by the sum of their usage."""
    features, labels = np.split(usage > 0, [feature_count(job)])
    return keeping(
        job, features, tuple(label for label, used in zip(job.labels, labels, strict=True) if used)
    )
