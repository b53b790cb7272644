"""Thin Lightning modules on tensors."""
