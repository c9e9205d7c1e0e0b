"""Reading a run directory."""

from typing import TYPE_CHECKING, Any

from ensemble.core.errors import InputError, RunError, shown
from ensemble.runs.summary import sentences
from ensemble.storage.lease import holder
from ensemble.storage.remote import folder_at
from ensemble.storage.run_directory import PROGRESS, RunDirectory

if TYPE_CHECKING:
    import xarray as xr


class Run:
    """A run directory, finished or live. Each call reads its present state, and no code in it is ever run."""

    def __init__(self, directory: RunDirectory) -> None:
        self._directory = directory
        directory.record()

    @property
    def path(self) -> str:
        return self._directory.folder.location

    @property
    def record(self) -> dict[str, Any]:
        """The content of run.json."""
        return self._directory.record()

    @property
    def realizations(self) -> int:
        """How many are finished."""
        return int(self.status()["finished"])

    def status(self) -> dict[str, Any]:
        """Progress and the main results, as `ensemble status --json` prints them."""
        record, found, progress = self.record, holder(self._directory.folder), self._directory.progress()
        if not progress and (count := self._directory.count_in_statistics()):  # a copy without the records
            progress = {"finished": count, "complete": count >= record["workflow"]["realizations"]}
        finished, requested = progress.get("finished", 0), record["workflow"]["realizations"]
        summary, rate = dict(progress.get("summary", {})), progress.get("rate")
        results: list[dict[str, Any]] = [*summary.pop("levels", ()), *[{}] * len(record["levels"])]
        complete = progress.get("complete") and progress.get("requested", requested) == requested
        return {
            "path": self.path,
            "state": "running" if found else "complete" if complete else "unfinished",
            "finished": finished,
            "requested": requested,
            "stopped_early": bool(complete and progress.get("stopped_early")),
            "holder": found,
            "updated": progress.get("updated", record["created"]),
            "rate": rate,
            "seconds_left": (requested - finished) / rate if found and rate else None,
            "description": record["description"],
            "warnings": record.get("warnings", []),
            "seed": record["workflow"]["seed"],
            "sampler": record["sampler"],
            "covariance_error": max(level["covariance_error"] for level in record["levels"]),
            "levels": [level | result for level, result in zip(record["levels"], results, strict=False)],
            **summary,
        }

    def _level(self, level: object) -> int:
        count = len(self.record["levels"])
        if isinstance(level, bool) or level not in range(count):
            raise InputError(
                f"is {shown(level)}, but the run has {'only level 0' if count == 1 else f'levels 0 to {count - 1}'}.",
                "level",
            )
        return range(count).index(level)  # type: ignore[arg-type]

    def fields(self, level: int = 0) -> "xr.Dataset":
        """The finished realizations, lazily. A chunk that is missing or fails its checksum raises when it is read."""
        level = self._level(level)
        if not self.record["workflow"]["fields"]:
            raise InputError(f"{self.path} was run with fields = false, and has the statistics alone.")
        stored = [*self._progress().get("stored", ()), *[0] * (level + 1)]
        return self._series(f"fields/level{level}.zarr", stored[level])

    def outputs(self) -> "xr.Dataset":
        """What the model returned for each finished realization, lazily."""
        path = f"model/level{len(self.record['levels']) - 1}.zarr"
        self._require("model")
        return self._series(path, self._progress().get("outputs", {}).get(path, 0))

    def _progress(self) -> dict[str, Any]:
        has_begun = self._directory.count_in_statistics()  # read first, as it is written later
        if not (progress := self._directory.progress()) and has_begun:
            raise RunError(
                f"{self.path}/{PROGRESS} is missing or damaged, so what is finished is not known. "
                "Copy the whole run, or mend it with: ensemble verify --repair"
            )
        return progress

    def _statistics(self, name: str) -> "xr.Dataset":
        from ensemble.runs.reading import statistics_dataset

        return statistics_dataset(self._directory, name)

    def _series(self, path: str, count: int) -> "xr.Dataset":
        from ensemble.runs.reading import series_dataset

        return series_dataset(self._directory, path, count)

    def statistics(self, level: int = 0) -> "xr.Dataset":
        """As of the last checkpoint."""
        return self._statistics(f"level{self._level(level)}")

    def level_convergence(self) -> "xr.Dataset":
        """The RMS difference between each level and the one before, with its theoretical value and fitted rate."""
        self._require("levels")
        return self._statistics("levels")

    def model_statistics(self) -> "xr.Dataset":
        """The mean, variance, standard error and convergence of each of the model's outputs."""
        self._require("model")
        return self._statistics("model")

    def multilevel(self) -> "xr.Dataset":
        """The multilevel estimate and its table."""
        self._require("multilevel")
        return self._statistics("multilevel")

    def modes(self) -> "xr.Dataset":
        """The Karhunen-Loève eigenvalues, and the leading eigenfunctions."""
        if self.record["sampler"]["method"] != "karhunen-loeve":
            raise InputError(f"{self.path} was not run with the method karhunen-loeve, so it has no modes.")
        return self._statistics("modes")

    def _require(self, key: str) -> None:
        if not self.record["workflow"][key]:
            raise InputError(f"{self.path} was last run without {key}. Add that, and run it again.")

    def report(self) -> str:
        """Write report.html into the run directory, and return where it is."""
        from ensemble.plotting.report import report_html

        self._directory.folder.write("report.html", report_html(self._directory).encode())
        return f"{self.path}/report.html"

    def __repr__(self) -> str:
        return next(sentences(self.status()))


def open_run(path: Any) -> Run:
    """Open a run directory, from a folder or a URL."""
    return Run(RunDirectory(folder_at(path, "path")))


def directory_of(run: Run) -> RunDirectory:
    """What lies behind a run. It is a function, so that users see no such attribute."""
    return run._directory
