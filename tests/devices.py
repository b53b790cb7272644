import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves


class no_cpu_tensors(TorchDispatchMode):
    """Fail on any op that takes or makes a CPU tensor, other than a wrapped Python number."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        out = function(*args, **(kwargs or {}))
        for leaf in tree_leaves((args, kwargs, out)):
            assert not (isinstance(leaf, torch.Tensor) and leaf.is_cpu and leaf.dim()), function
        return out
