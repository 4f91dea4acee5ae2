"""Splitting schemes, as data. One step of size h applies

    exp(b_s h L₁) exp(a_s h L₀) ⋯ exp(b₁ h L₁) exp(a₁ h L₀) exp(b₀ h L₁),

with real aᵢ ≥ 0 for the drift L₀, and Re bᵢ ≥ 0 for the diffusion L₁ (Dörsek and Hansen, section
3).

`complex4` is the scheme that they quote from Castella, Chartier, Descombes and Vilmart (2009),
equation (5.1). The other complex schemes in schemes.json solve the order conditions; the `-opt`
ones minimise the leading error.
"""

import cmath
import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from importlib import resources
from itertools import accumulate

from splitfem._core.errors import InputError

UNSPLIT = "unsplit"


@dataclass(frozen=True, kw_only=True)
class Scheme:
    """One step is diffusion[0], drift[0], diffusion[1], ..., diffusion[-1], as its fractions.

    The drift only runs forward in real time. The diffusion is analytic, so its times may be
    complex with a real part of at least zero. Each list sums to 1.
    `order` is a label that the solver does not rely on.
    """

    drift: Sequence[float]
    diffusion: Sequence[complex]
    name: str = "custom"
    order: int | None = None

    def __post_init__(self) -> None:
        drift, diffusion = ([complex(x) for x in part] for part in (self.drift, self.diffusion))
        if len(diffusion) != len(drift) + 1:
            raise InputError(
                f"a scheme with {len(drift)} drift steps needs {len(drift) + 1} diffusion steps, "
                f"not {len(diffusion)}; the first or the last may be 0"
            )
        if not all(a.imag == 0 and a.real >= 0 for a in drift):
            raise InputError("a scheme's drift steps must be real and at least 0")
        if not all(b.real >= 0 for b in diffusion):
            raise InputError("a scheme's diffusion steps must have a real part of at least 0")
        for part, steps in (("drift", drift), ("diffusion", diffusion)):
            if not cmath.isclose(sum(steps), 1, abs_tol=1e-12, rel_tol=0):
                raise InputError(f"a scheme's {part} steps must sum to 1, not {sum(steps):.15g}")
        object.__setattr__(self, "drift", tuple(a.real for a in drift))
        object.__setattr__(self, "diffusion", tuple(b if b.imag else b.real for b in diffusion))

    @property
    def highest_order(self) -> int:
        """The order as a quadrature rule in time, which the scheme's own order cannot exceed."""
        clocks = [0.0, *accumulate(self.drift)]
        order = 1
        while True:
            moment = sum(b * c**order for b, c in zip(self.diffusion, clocks, strict=True))
            if abs(moment - 1 / (order + 1)) > 1e-10:
                return order
            order += 1


def repeated(scheme: Scheme, count: int) -> Scheme:
    """The scheme whose one step is `count` equal steps of another."""
    first, *inner, last = scheme.diffusion
    diffusion = [first, *[*inner, last + first] * (count - 1), *inner, last]
    return replace(
        scheme,
        drift=[a / count for a in scheme.drift] * count,
        diffusion=[b / count for b in diffusion],
    )


@cache
def named_schemes() -> dict[str, Scheme]:
    table = json.loads(resources.files(__package__).joinpath("schemes.json").read_text())
    return {
        name: Scheme(
            name=name,
            order=entry["order"],
            drift=entry["drift"],
            diffusion=[complex(*pair) for pair in entry["diffusion"]],
        )
        for name, entry in table.items()
    }


def scheme_names() -> list[str]:
    return [*named_schemes(), UNSPLIT]


def find_scheme(scheme: str | Scheme) -> Scheme | None:
    """The scheme of that name, or None for `unsplit`."""
    if isinstance(scheme, Scheme):
        return scheme
    if scheme not in scheme_names():
        raise InputError(f"unknown scheme {scheme!r}; choose from {', '.join(scheme_names())}")
    return named_schemes().get(scheme)
