"""Helpers that every part shares. They import nothing else from the package."""
