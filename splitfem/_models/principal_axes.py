"""Coordinates in which correlated Gaussian factors are independent and of unit size."""

import numpy as np

from splitfem._arrays import Array

# Directions with less than this share of the variance keep a length, so that Greeks can use them.
_THINNEST = 1e-6


def principal_axes(covariance: Array, normals: Array | None) -> tuple[Array, Array]:
    """(L, d) such that x = L y gives y independent components with deviations d, mostly 1.

    The first axis crosses the kinks with the given normals as squarely as it can.
    """
    variances, directions = np.linalg.eigh(covariance)
    variances, directions = variances[::-1].clip(0), directions[:, ::-1]
    lengths = np.maximum(variances, _THINNEST * variances[0])
    axes = directions * np.sqrt(lengths)
    full = int((variances == lengths).sum())
    if normals is not None and full > 1:
        seen = normals @ axes[:, :full]
        seen = seen[np.linalg.norm(seen, axis=1) > 1e-9 * np.abs(seen).max()]
        if len(seen):
            seen /= np.linalg.norm(seen, axis=1, keepdims=True)
            candidates = np.vstack([seen, _directions(full)])
            best = candidates[np.abs(candidates @ seen.T).min(axis=1).argmax()]
            axes[:, :full] = axes[:, :full] @ np.linalg.qr(best[:, None], mode="complete").Q
    return axes, np.sqrt(variances / lengths)


def _directions(dimension: int, count: int = 500) -> Array:
    """Unit vectors spread over a half circle or a half sphere."""
    share = (np.arange(count) + 0.5) / count
    if dimension == 2:
        return np.column_stack([np.cos(np.pi * share), np.sin(np.pi * share)])
    turn, radius = np.pi * (3 - np.sqrt(5)) * np.arange(count), np.sqrt(1 - share**2)
    return np.column_stack([radius * np.cos(turn), radius * np.sin(turn), share])
