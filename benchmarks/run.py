"""Print every speed figure as a ratio within this run. Arguments choose jobs by name."""

import importlib
import sys
from pathlib import Path


def main(names):
    files = sorted(Path(__file__).parent.glob("*.py"))
    modules = [importlib.import_module(file.stem) for file in files]
    jobs = {job.__name__: job for module in modules for job in getattr(module, "JOBS", ())}
    if unknown := set(names) - set(jobs):
        sys.exit(f"there is no job {unknown.pop()}; choose from {', '.join(jobs)}")
    missed = False
    for name in names or jobs:
        try:
            for figure in jobs[name]():
                verdict = f"  [{figure.target}: {'met' if figure.met else 'MISSED'}]"
                print(f"{figure.job}: {figure.measured}{verdict * bool(figure.target)}", flush=True)
                missed |= not figure.met
        except ModuleNotFoundError as error:
            print(f'{name}: skipped without {error.name}; pip install ".[bench]" adds the peers')
    return int(missed)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
