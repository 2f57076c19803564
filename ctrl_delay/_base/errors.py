"""The exceptions and the warning of the library."""

import inspect
import warnings


class AssumptionError(ValueError):
    """The team problem breaks an assumption under which an optimal controller exists."""


class AccuracyError(ValueError):
    """The result cannot be computed to its stated accuracy in double precision."""


class LimitError(ValueError):
    """The request passes a stated limit on time or memory."""


class DelayWarning(UserWarning):
    """The result needs a caveat; the message gives the cause and the remedy."""


def warn(message: str) -> None:
    """Issue a `DelayWarning` that points at the first caller outside the libraries."""
    frame, level = inspect.currentframe(), 1
    while frame is not None:
        package = frame.f_globals.get("__name__", "").partition(".")[0]
        if package not in ("ctrl_delay", "control", "functools"):
            break
        frame, level = frame.f_back, level + 1
    warnings.warn(message, DelayWarning, stacklevel=level)
