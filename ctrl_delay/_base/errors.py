"""The exceptions and the warning of the library."""

import warnings

from .callers import user_stack_level


class AssumptionError(ValueError):
    """The team problem breaks an assumption under which an optimal controller exists."""


class AccuracyError(ValueError):
    """The result cannot be computed to its stated accuracy in double precision."""


class LimitError(ValueError):
    """The request passes a stated limit on time or memory."""


class NotRationalError(TypeError, AttributeError):
    """A delay system was asked for what only a rational system has."""


class DelayWarning(UserWarning):
    """The result needs a caveat; the message gives the cause and the remedy."""


def warn(message: str) -> None:
    """Issue a `DelayWarning` that points at the first caller outside the libraries."""
    warnings.warn(message, DelayWarning, stacklevel=user_stack_level())
