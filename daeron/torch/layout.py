"""The parameters, on whatever devices and of whatever types, as one float32 vector in the host's memory."""

import hashlib
from itertools import accumulate

import numpy as np
import torch

from daeron_node.errors import InputError
from daeron_node.training.messages import Singles

MAX_PARAMETERS = 2**27
MAX_GROUPS = 1024


class Layout:
    def __init__(self, groups: list[list[torch.Tensor]]) -> None:
        self.parameters = [parameter for group in groups for parameter in group]
        self.shapes = [[tuple(parameter.shape) for parameter in group] for group in groups]
        self.ends = list(accumulate(parameter.numel() for parameter in self.parameters))
        self.size = self.ends[-1] if self.ends else 0
        if not 0 < self.size <= MAX_PARAMETERS:
            raise InputError(f"the model has {self.size:,} parameters; it may have 1 to {MAX_PARAMETERS:,}")
        if len(groups) > MAX_GROUPS:
            raise InputError(f"there are {len(groups):,} parameter groups, past the limit of {MAX_GROUPS:,}")
        if len(set(self.parameters)) < len(self.parameters):
            raise InputError("a parameter is listed twice")
        for number, parameter in enumerate(self.parameters):
            if not parameter.is_floating_point() or parameter.layout != torch.strided or parameter.is_meta:
                raise InputError(f"parameter {number} must be a dense tensor of real floating-point numbers")

    def description(self) -> str:
        """Equal for two models only if their groups have tensors of the same shapes."""
        digest = hashlib.sha256(repr(self.shapes).encode()).hexdigest()[:12]
        return f"{self.size:,} parameters in {len(self.parameters):,} tensors (shapes {digest})"

    def zeros(self) -> list[torch.Tensor]:
        """A float32 tensor beside each parameter."""
        return [torch.zeros_like(parameter, dtype=torch.float32) for parameter in self.parameters]

    def parts(self, vector: Singles) -> list[torch.Tensor]:
        """Views of the vector, in the parameters' shapes."""
        shapes = (shape for group in self.shapes for shape in group)
        parts = zip([0, *self.ends], self.ends, shapes, strict=False)
        return [torch.from_numpy(vector[start:end].reshape(shape)) for start, end, shape in parts]

    def gather(self, tensors: list[torch.Tensor]) -> Singles:
        vector = np.empty(self.size, np.float32)
        copy(tensors, self.parts(vector))
        return vector


def copy(sources: list[torch.Tensor], targets: list[torch.Tensor]) -> None:
    """Between any devices and types."""
    with torch.no_grad():
        for source, target in zip(sources, targets, strict=True):
            target.copy_(source)
