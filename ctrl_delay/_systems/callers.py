"""Old addresses, kept until the modules that import them have moved."""

from typing import Any

from .._base.callers import control_is_unwrapping_phase
from .namesakes import namesake

__all__ = ["called_by", "namesake"]


def called_by(*functions: Any, depth: int = 1) -> bool:
    return control_is_unwrapping_phase()
