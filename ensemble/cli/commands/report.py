"""ensemble report"""

from ensemble.cli.commands.shared import Json, RunPath, show


def report(path: RunPath, json: Json = False) -> None:
    """Write report.html into a run directory."""
    from ensemble.api.run import open_run

    written = open_run(path).report()
    show({"report": written}, [f"Wrote {written}"], json)
