"""The sRGB transfer curve, for values in [0, 1]. Both functions work in place."""

import numpy as np


def to_linear(values: np.ndarray) -> np.ndarray:
    for row in np.array_split(values, max(1, len(values) // 256)):
        row[...] = np.where(row <= 0.04045, row / 12.92, ((row.clip(0) + 0.055) / 1.055) ** 2.4)
    return values


def from_linear(values: np.ndarray) -> np.ndarray:
    for row in np.array_split(values, max(1, len(values) // 256)):
        row[...] = np.where(row <= 0.0031308, row * 12.92, 1.055 * row.clip(0) ** (1 / 2.4) - 0.055)
    return values
