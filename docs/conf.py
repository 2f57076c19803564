"""Builds the manual: `sphinx-build -W docs site`."""

import inspect
import os
from pathlib import Path

import ctrl_delay
from ctrl_delay import blocks

project = "ctrl-delay"
copyright = "The ctrl-delay developers"
release = ctrl_delay.__version__

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_static_path = ["_static"]
html_css_files = ["tables.css"]
default_role = "code"

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "force"
nb_execution_raise_on_error = True
nb_execution_timeout = 120
# The notebook inherits this, and under any other backend its figures would be missing.
os.environ["MPLBACKEND"] = "module://matplotlib_inline.backend_inline"

autodoc_typehints = "none"
napoleon_google_docstring = False
napoleon_use_ivar = True


def _write_reference() -> None:
    """A page for each public name, from its docstring."""
    folder = Path(__file__).parent / "reference"
    folder.mkdir(exist_ok=True)
    for stale in folder.glob("*.rst"):
        stale.unlink()
    index = "Reference\n=========\n\n.. toctree::\n   :maxdepth: 1\n\n"
    for package in (ctrl_delay, blocks):
        for name in sorted(package.__all__, key=str.lower):
            full = f"{package.__name__}.{name}"
            title = full.removeprefix("ctrl_delay.")
            is_class = inspect.isclass(getattr(package, name))
            # The blocks' methods are bdsim's protocol.
            members = "   :members:\n" * (is_class and package is ctrl_delay)
            directive = f".. auto{'class' if is_class else 'function'}:: {full}\n{members}"
            # `Delay` and `delay` would be one file where names ignore case.
            page = f"{title}-class" if is_class else title
            (folder / f"{page}.rst").write_text(f"{title}\n{'=' * len(title)}\n\n{directive}")
            index += f"   {page}\n"
    (folder / "index.rst").write_text(index)


_write_reference()
