"""Derivatives by all quotes at once, through the conditions that a fit satisfies.

With the coefficients c, their covariance Σ, the slopes J and the multipliers λ, those are
c = −Σ Jᵀ λ and misfit = slack² λ. Their adjoint needs the curvature of λ · misfit, but only along a
few directions.
"""

import numpy as np

from splitfem._arrays import Array
from splitfem._errors import SolverError
from splitfem._market.smile_fit import Fit
from splitfem._market.smile_problem import Linearised, Problem
from splitfem._market.smile_shape import TERMS

# The curvature is a difference over this change of the coefficients, which limits its accuracy.
_NUDGE, _TOLERANCE = 1e-5, 1e-4
_MOST_DIRECTIONS = 50


def by_quotes(problem: Problem, fit: Fit, gradient: Array) -> Array:
    """From a number's derivatives by the parameters of the shapes, as [shape, parameter]."""
    from scipy.sparse.linalg import LinearOperator, gmres

    point = problem.evaluate(fit.coefficients, fit.lines, slopes=True)
    linear, shape = Linearised(problem, point, fit.slack), fit.coefficients.shape
    pulls = linear.multipliers(point.misfits - point.change(point.coefficients))

    def curvature(direction: Array) -> Array:
        size = _NUDGE / max(np.abs(direction).max(), 1e-300)
        moved = problem.evaluate(fit.coefficients + size * direction, fit.lines, slopes=True)
        return np.tensordot(pulls, moved.slopes - point.slopes, 1) / size

    def spread(force: Array) -> Array:
        return np.einsum("kij,jk->ik", problem.covariances, force[:, :TERMS])

    def response(force: Array) -> Array:
        """How the coefficients yield to a force while the quotes hold them."""
        return (spread(force) - linear.smoothest(point.change(spread(force)))).ravel()

    operator = LinearOperator(
        (fit.coefficients.size,) * 2,
        lambda a: a + response(curvature(a.reshape(shape))),
        dtype=float,
    )
    floor = _TOLERANCE**2 * np.linalg.norm(spread(gradient))
    adjoint, failed = gmres(
        operator,
        response(gradient),
        rtol=_TOLERANCE,
        atol=floor,
        restart=_MOST_DIRECTIONS,
        maxiter=3,
    )
    if failed:
        raise SolverError("the fit is too ill-conditioned to be differentiated by its quotes")
    force = gradient - curvature(adjoint.reshape(shape))
    direct = linear.multipliers(point.change(spread(force)))
    by_frames = (force - np.tensordot(direct, point.slopes, 1))[:, TERMS:]
    return direct + _through_frames(problem, by_frames)


def _through_frames(problem: Problem, by_frames: Array) -> Array:
    """The two quotes beside the money also set the level and the width of each shape."""
    vols, result = problem.quotes.vol, np.zeros(len(problem.quotes))
    for rows in problem.quotes.smiles:
        right = problem.x[rows].searchsorted(0, side="right")
        for row in rows[max(right - 1, 0) : right + 1]:
            nudge = _NUDGE * vols[row] * (np.arange(len(vols)) == row)
            change = np.log(problem.frames_for(vols + nudge) / problem.frames_for(vols - nudge))
            result[row] = np.vdot(by_frames, change) / (2 * nudge[row])
    return result
