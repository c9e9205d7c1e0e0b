"""ensemble report"""

from ensemble.cli.commands.shared import Json, RunPath, holds_sweep, show


def report(path: RunPath, json: Json = False) -> None:
    """Write report.html into the directory of a run or a sweep."""
    from ensemble.api.run import open_run
    from ensemble.api.sweep_run import open_sweep

    written = (open_sweep(path) if holds_sweep(path) else open_run(path)).report()
    show({"report": written}, [f"Wrote {written}"], json)
