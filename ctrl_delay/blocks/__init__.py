"""Loads the top-level `blocks/` as this package, in a checkout or an editable install.

A wheel has the files of both folders in one, with that folder's `__init__.py` in place of this.
"""

import importlib.util
import sys
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from blocks import *  # noqa: F403
else:
    _source = Path(__file__).parents[2] / "blocks"
    _folders = [str(_source), str(Path(__file__).parent)]
    _spec = importlib.util.spec_from_file_location(
        __name__, _source / "__init__.py", submodule_search_locations=_folders
    )
    sys.modules[__name__] = importlib.util.module_from_spec(_spec)
    _spec.loader.exec_module(sys.modules[__name__])
