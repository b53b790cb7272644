"""Compiled loops on NumPy arrays. Private: call them through ``torch_wsar.functional``."""

__all__: list[str] = []
