"""The exceptions that the library raises."""


class SplitfemError(Exception):
    """Base of every error that splitfem raises on purpose."""


class InputError(SplitfemError, ValueError):
    """An argument or a file is wrong. The message names the cause."""


class SolverError(SplitfemError, RuntimeError):
    """The computation gave no number that the solver can vouch for."""


class StackError(SplitfemError, RuntimeError):
    """The installation cannot run the solver. The message says what to do."""


class Interrupted(SplitfemError):
    """A signal stopped the run after it had saved its progress."""
