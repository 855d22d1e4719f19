"""Marks what the package exports."""

from typing import TypeVar

Definition = TypeVar("Definition")


def public(definition: Definition) -> Definition:
    """Make pickles name it as `torch_admm.NAME`, so that they outlive a move of its file."""
    definition.__module__ = "torch_admm"
    return definition
