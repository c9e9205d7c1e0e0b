"""ensemble status"""

from ensemble.cli.commands.shared import Json, RunPath, show


def status(path: RunPath, json: Json = False) -> None:
    """Show a run's progress and results, also while it runs."""
    from ensemble.api.run import open_run
    from ensemble.runs.summary import sentences

    result = open_run(path).status()
    show(result, sentences(result), json)
