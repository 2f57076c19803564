"""python-control's short keywords for time responses."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])

_ALIASES = {
    "T": "timepts",
    "U": "inputs",
    "X0": "initial_state",
    "x0": "initial_state",
    "yfinal": "final_output",
    "return_x": "return_states",
    "T_num": "timepts_num",
    "input": "input_indices",
    "output": "output_indices",
}


def with_aliases(function: Function) -> Function:
    """Accept python-control's short keywords, such as `T` and `X0`."""

    @functools.wraps(function)
    def renaming(*args: Any, **kwargs: Any) -> Any:
        renamed = {_ALIASES.get(key, key): value for key, value in kwargs.items()}
        if len(renamed) < len(kwargs):
            raise TypeError("an argument was given under two of its names")
        return function(*args, **renamed)

    return cast(Function, renaming)
