"""Scalar UFL expressions of the state: building, inspecting and evaluating them."""

import operator
import weakref
from collections.abc import Callable, Mapping
from functools import cache, lru_cache
from importlib import import_module
from numbers import Real
from typing import Any, Protocol

import basix.ufl
import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.corealg.traversal import traverse_unique_terminals, unique_pre_traversal

from splitfem._core.arrays import Array, Coordinates
from splitfem._core.errors import InputError
from splitfem._fem.equation.sampled import Sampled

type Expr = Any

# A terminal's value: a number or an array, in nested sequences if the terminal has a shape.
type Bindings = Mapping[Expr, Any]

BOX_CELLS = {1: "interval", 2: "quadrilateral", 3: "hexahedron"}
ZERO = classes.Zero()


def _special(name: str) -> Callable[..., Any]:
    """Few formulas need these, and they are slow to import."""
    return lambda *operands: getattr(import_module("scipy.special"), name)(*operands)


def _product(left: Any, right: Any) -> Any:
    """Zero times anything is zero, so that the chain rule survives where a function is flat."""
    product = left * right
    if np.isnan(product).any():
        return np.where((left == 0) | (right == 0), 0.0, product)
    return product


_OPERATIONS: dict[type, Callable[..., Any]] = {
    classes.Sum: operator.add,
    classes.Product: _product,
    classes.Division: np.divide,
    classes.Power: np.float_power,
    classes.Abs: np.abs,
    classes.Conj: np.conj,
    classes.Real: np.real,
    classes.Sqrt: np.sqrt,
    classes.Exp: np.exp,
    classes.Ln: np.log,
    classes.Sin: np.sin,
    classes.Cos: np.cos,
    classes.Tan: np.tan,
    classes.Sinh: np.sinh,
    classes.Cosh: np.cosh,
    classes.Tanh: np.tanh,
    classes.Asin: np.arcsin,
    classes.Acos: np.arccos,
    classes.Atan: np.arctan,
    classes.Atan2: np.arctan2,
    classes.Erf: _special("erf"),
    classes.BesselI: _special("iv"),
    classes.BesselJ: _special("jv"),
    classes.BesselK: _special("kv"),
    classes.BesselY: _special("yv"),
    classes.MaxValue: np.maximum,
    classes.MinValue: np.minimum,
    classes.Conditional: np.where,
    classes.LT: operator.lt,
    classes.LE: operator.le,
    classes.GT: operator.gt,
    classes.GE: operator.ge,
    classes.EQ: operator.eq,
    classes.NE: operator.ne,
    classes.AndCondition: np.logical_and,
    classes.OrCondition: np.logical_or,
    classes.NotCondition: np.logical_not,
}
_LEVEL_SETS = (classes.MaxValue, classes.MinValue, classes.LT, classes.LE, classes.GT, classes.GE)


class Shortcut(Protocol):
    """A function of a few formulas that equals one long formula, and is quicker to evaluate."""

    variables: list[Expr]

    def __call__(self, *values: Any) -> Any: ...

    def slope(self, place: int) -> Expr:
        """The derivative by one of the variables."""


# By the identity of the long formula. One that UFL rebuilds loses its shortcut, and only speed.
_SHORTCUTS: dict[int, Shortcut] = {}


def with_shortcut(expression: Expr, shortcut: Shortcut) -> Expr:
    _SHORTCUTS[id(expression)] = shortcut
    weakref.finalize(expression, _SHORTCUTS.pop, id(expression), None)
    return expression


def shortcut_of(expression: Expr) -> Shortcut | None:
    return expression if type(expression) is Sampled else _SHORTCUTS.get(id(expression))


@cache
def _domain(dimension: int) -> ufl.Mesh:
    return ufl.Mesh(basix.ufl.element("Lagrange", BOX_CELLS[dimension], 1, shape=(dimension,)))


@cache
def state(dimension: int) -> Expr:
    """The symbol x. It belongs to no mesh, so one analysis serves every mesh."""
    return ufl.SpatialCoordinate(_domain(dimension))


@cache
def symbol(name: str, dimension: int) -> Expr:
    """A scalar that stands beside the state, such as the time or the value before an event."""
    return ufl.Constant(_domain(dimension))


def clock(dimension: int) -> Expr:
    """The symbol t, the calendar time."""
    return symbol("t", dimension)


def scalar(value: Any, what: str) -> Expr:
    """Check a user's expression, and reduce it to the operations that `evaluate` knows."""
    if isinstance(value, Real):
        if not np.isfinite(float(value)):
            raise InputError(f"{what} is {value}")
        return ufl.as_ufl(float(value))
    if not isinstance(value, classes.Expr) or value.ufl_shape or value.ufl_free_indices:
        raise InputError(f"{what} must be a real number or a scalar UFL expression, not {value!r}")
    if all(_is_plain(node) for node in unique_pre_traversal(value)):
        return value
    return expand(value)


def expand(expression: Expr) -> Expr:
    """Apply derivatives and write tensor algebra out in components."""
    return expand_indices(expand_derivatives(expression))


def _is_plain(node: Expr) -> bool:
    if isinstance(node, classes.Indexed):
        return node.ufl_operands[0]._ufl_is_terminal_ and not node.ufl_free_indices
    return node._ufl_is_terminal_ or type(node) in _OPERATIONS or type(node) is Sampled


def is_zero(expression: Expr) -> bool:
    return isinstance(expression, classes.Zero)


def depends_on(expression: Expr, terminal: Expr) -> bool:
    return any(node is terminal for node in traverse_unique_terminals(expression))


@lru_cache(maxsize=256)
def axes_of(expression: Expr) -> frozenset[int]:
    """The components of the state that an expression mentions."""
    nodes = unique_pre_traversal(expression)
    return frozenset(int(n.ufl_operands[1][0]) for n in nodes if isinstance(n, classes.Indexed))


def substitute(expression: Expr, replacements: Mapping[Expr, Expr]) -> Expr:
    """Replace whole subexpressions; UFL drops the terms that become zero."""
    if expression in replacements:
        return replacements[expression]
    if expression._ufl_is_terminal_:
        return expression
    operands = (substitute(operand, replacements) for operand in expression.ufl_operands)
    return expression._ufl_expr_reconstruct_(*operands)


def level_sets(expression: Expr) -> list[Expr]:
    """Expressions that change sign wherever this one may have a kink or a jump."""
    found = []
    for node in unique_pre_traversal(expression):
        if isinstance(node, _LEVEL_SETS):
            found.append(node.ufl_operands[0] - node.ufl_operands[1])
        elif isinstance(node, classes.Abs):
            found.append(node.ufl_operands[0])
    return found


def evaluator(bindings: Bindings) -> Callable[[Any], Any]:
    """Return a function that evaluates expressions, or nested sequences of them, by NumPy.

    Common parts are shared, between calls too.
    """
    known: dict[int, tuple[Expr, Any]] = {}

    def bound(terminal: Expr) -> Any:
        if terminal not in bindings:
            raise InputError(f"`{terminal}` cannot be used here: write a formula of the state")
        return bindings[terminal]

    def visit(node: Expr) -> Any:
        if id(node) in known:
            return known[id(node)][1]
        if (shortcut := shortcut_of(node)) is not None:
            value = shortcut(*map(visit, shortcut.variables))
        elif type(node) is classes.Conditional and not np.ndim(visit(node.ufl_operands[0])):
            value = visit(node.ufl_operands[1 if visit(node.ufl_operands[0]) else 2])
        elif (operation := _OPERATIONS.get(type(node))) is not None:
            value = operation(*map(visit, node.ufl_operands))
        elif isinstance(node, (list, tuple)):
            return list(map(visit, node))
        elif type(node) is classes.Indexed:
            value = bound(node.ufl_operands[0])
            for index in node.ufl_operands[1]:
                value = value[int(index)]
        elif isinstance(node, (classes.RealValue, classes.Zero)):
            value = float(node)
        else:
            value = bound(node)
        known[id(node)] = node, value  # Holding the node keeps its id from being reused.
        return value

    def evaluate_quietly(expression: Expr) -> Any:
        # Both branches of a conditional may be computed; callers check what is kept.
        with np.errstate(all="ignore"):
            return visit(expression)

    return evaluate_quietly


def evaluate(expressions: Any, x: Coordinates, **symbols: Any) -> Any:
    """Evaluate an expression, or nested sequences of them, at the points x."""
    bindings = {symbol(name, len(x)): value for name, value in symbols.items()}
    return evaluator({state(len(x)): x, **bindings})(expressions)


def tabulate(expressions: Any, x: Array, **symbols: Any) -> Array:
    """Like `evaluate` at scattered points of shape (dimension, n), as one array (..., n)."""
    return stacked(evaluate(expressions, x, **symbols), x)


def stacked(values: Any, x: Array) -> Array:
    """Nested lists of values at the scattered points x, as one array."""

    def filled(item: Any) -> Any:
        if isinstance(item, list):
            return [filled(part) for part in item]
        return np.broadcast_to(item, x.shape[1:])

    return np.array(filled(values), dtype=float)


def require_finite(values: Any, x: Coordinates, what: str) -> None:
    """Name the first point at which a user's formula gave NaN or infinity."""
    if isinstance(values, list):
        for part in values:
            require_finite(part, x, what)
    elif not np.isfinite(values).all():
        values, *axes = np.broadcast_arrays(values, *x)
        first = np.unravel_index(np.argmin(np.isfinite(values)), values.shape)
        point = ", ".join(f"{axis[first]:.6g}" for axis in axes)
        raise InputError(f"{what} is not finite at x = ({point})")
