"""Optimisers for PyTorch that train one network on machines that come and go. Needs the `torch` extra."""

from daeron.torch.adam import Adam
from daeron.torch.sgd import SGD

__all__ = ["SGD", "Adam"]
