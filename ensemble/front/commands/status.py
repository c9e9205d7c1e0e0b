"""ensemble status"""

from ensemble.front.commands.shared import Json, RunPath, show


def status(path: RunPath, json: Json = False) -> None:
    """Show a run's progress and results, also while it runs."""
    from ensemble.front.run import open_run
    from ensemble.front.summary import sentences

    result = open_run(path).status()
    show(result, sentences(result), json)
