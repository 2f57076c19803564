"""Recognising the python-control functions that would get a delay system wrong.

python-control takes any LTI object for rational, and offers no hook to say otherwise. The
library does not patch it. Instead a few methods look at who is calling them.
"""

import inspect
from collections.abc import Callable
from typing import Any


class NotRationalError(TypeError, AttributeError):
    """A delay system was asked for what only a rational system has."""


def called_by(*functions: Callable[..., Any], depth: int = 1) -> bool:
    """Whether one of `functions` is among the `depth` nearest callers of the calling method."""
    codes = {function.__code__ for function in functions}
    frame = inspect.currentframe()
    for level in range(depth + 1):
        frame = frame.f_back if frame else None
        if frame and level and frame.f_code in codes:
            return True
    return False


def not_rational(what: str) -> NotRationalError:
    return NotRationalError(
        f"a delay system has no {what}, so this python-control function cannot take it. Use its "
        "ctrl_delay namesake (cd.feedback, cd.lft, cd.interconnect, cd.step_response, "
        "cd.bode_plot, cd.margin, cd.norm and so on), or approximate with cd.pade(sys, order)"
    )


def namesake(name: str) -> Callable[..., Any]:
    """A method that passes its object to the `ctrl_delay` function of that name.

    python-control asks the system itself for poles, responses and plots. Those live in the
    layers above, so they are looked up at call time; it is the only way up in the package.
    """

    def method(self: Any, *args: Any, **kwargs: Any) -> Any:
        import ctrl_delay

        return getattr(ctrl_delay, name)(self, *args, **kwargs)

    method.__name__, method.__doc__ = name, f"See `ctrl_delay.{name}`."
    return method
