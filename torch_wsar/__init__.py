"""Weakly supervised activity recognition in PyTorch.

``torch_wsar.functional`` has the dynamic programs and ``torch_wsar.nn`` the modules built on them.
Subpackages are imported by name, so that using one does not load the others' dependencies.
"""

__version__ = "0.1.0"
__all__ = ["__version__"]
