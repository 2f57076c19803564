"""A design's runners as C."""

from os import PathLike
from pathlib import Path

from .._running.c_blocks import Precision
from .._running.c_files import c_files, identifiers, stem_of
from .._running.onboard import FillName, onboard_of
from .design import Design, solution_of


def export_c(
    design: Design,
    folder: str | PathLike[str],
    precision: Precision = "double",
    *,
    fill: FillName = "hold",
    hold: float | None = None,
    fade: float | None = None,
) -> dict[str, Path]:
    """Write each agent's runner as C99 that allocates nothing and includes nothing.

    An agent named `car1` gets `ctrl_car1.h`, which explains its use, and `ctrl_car1.c`. In other
    names, what C does not allow becomes an underscore, and a number keeps two names apart.

    Parameters
    ----------
    design : Design
        In discrete time, as for `team.sample(dt)`.
    folder : str or path
        It is made if it is missing. Files of the same names are replaced.
    precision : {"double", "float"}, optional
        The type of every number. It warns if `"float"` moves a block's slowest mode.
    fill, hold, fade : optional
        What stands in for a missing message, as in `AgentController.runner`.

    Returns
    -------
    dict
        The path of each agent's source file, by the agent's name. Its header lies beside it, and
        its stem begins the names of the functions.

    Examples
    --------
    >>> import tempfile
    >>> import control as ct, ctrl_delay as cd
    >>> team = cd.Team([ct.ss(0, 1, 1, 0)] * 2, [[2, -1], [-1, 2]], [[1, 0], [0, 1]], 1, 0.1)
    >>> design = cd.synthesize(team.sample(0.1), [[0, 0], [1, 0]], 0.3)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     print(cd.export_c(design, folder)["agent1"].name)
    ctrl_agent1.c
    """
    solution = solution_of(design)
    if precision not in ("double", "float"):
        raise ValueError(f'precision must be "double" or "float", not {precision!r}')
    target = Path(folder)
    words = identifiers(solution.problem.names)
    # Nothing is written until all is known, so that an error leaves no mix of two designs.
    texts: dict[str, str] = {}
    for i in range(len(words)):
        texts |= c_files(onboard_of(solution, i, fill, hold, fade), words, precision)
    target.mkdir(parents=True, exist_ok=True)
    for name, text in texts.items():
        (target / name).write_text(text, encoding="ascii")
    return {name: target / f"{stem_of(word)}.c" for name, word in words.items()}
