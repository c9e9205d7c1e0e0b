"""ensemble status"""

from ensemble.cli.commands.shared import Json, RunPath, holds_sweep, show


def status(path: RunPath, json: Json = False) -> None:
    """Show the progress and results of a run or a sweep, also while it runs."""
    from ensemble.api.run import open_run
    from ensemble.runs.summary import sentences

    if holds_sweep(path):
        from ensemble.api.sweep_run import open_sweep
        from ensemble.runs.sweeps import summary

        result = open_sweep(path).status()
        show(result, summary.sentences(result), json)
        return
    result = open_run(path).status()
    show(result, sentences(result), json)
