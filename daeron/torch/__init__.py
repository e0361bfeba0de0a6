"""Optimisers for PyTorch that train one network on machines that come and go. Needs the `torch` extra."""

try:
    import torch  # noqa: F401
except ImportError as error:
    raise ImportError("daeron.torch needs PyTorch: in daeron's folder, run pip install '.[torch]'") from error

from daeron.torch.adam import Adam
from daeron.torch.sgd import SGD

__all__ = ["SGD", "Adam"]
