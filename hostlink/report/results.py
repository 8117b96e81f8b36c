"""Writing a result folder: poses.csv, trajectory.tum, field.csv, summary.json and report.html."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

from hostlink.cleanup import Closable
from hostlink.formats.results.files import (
    POSE_COLUMNS,
    RESULT_FILES,
    channel_units,
    pose_row,
    tum_line,
    write_field_csv,
    write_summary,
)
from hostlink.formats.results.output_kinds import staged_result
from hostlink.formats.tables import TableWriter
from hostlink.model.estimates import Estimate, MapSummary
from hostlink.model.incidents import drops_and_incidents
from hostlink.report import scoring
from hostlink.report.page import Page
from hostlink.report.track import Track, Truth


class _Abandoned(Exception):
    """The writer was left without `finish`."""


class ResultWriter(Closable):
    """Takes estimates one by one, in fixed memory. Nothing in `out_dir` changes until `finish` has succeeded.

    `inputs` are never replaced. `more_files` names those beyond RESULT_FILES that will be written, so that a file in
    their way is refused at once.
    """

    def __init__(
        self, out_dir: Path | str, title: str, inputs: Iterable[Path | None] = (), more_files: Iterable[str] = ()
    ) -> None:
        self.out_dir = Path(out_dir)
        self._title = title
        self._runs: list[str] = []
        with ExitStack() as stack:
            self._stage = stack.enter_context(staged_result(self.out_dir, [*RESULT_FILES, *more_files], inputs))
            self._track = stack.enter_context(closing(Track(self._stage)))
            self._poses = stack.enter_context(TableWriter(self._stage / "poses.csv", POSE_COLUMNS))
            self._tum = stack.enter_context((self._stage / "trajectory.tum").open("w", encoding="ascii", newline=""))
            self._open = stack.pop_all()

    def close(self) -> None:
        self._open.__exit__(_Abandoned, _Abandoned(), None)  # nothing is left open after `finish`

    def begin_run(self, name: str = "") -> None:
        """Call before each of several runs: it numbers their rows, and breaks the drawn track between them."""
        self._runs.append(name)

    def add(self, estimate: Estimate, step_s: float | None = None) -> None:
        run = max(1, len(self._runs))
        self._poses.write(pose_row(estimate, run))
        self._tum.write(tum_line(estimate))
        self._track.add(estimate, run, step_s)

    def add_file(self, name: str, data: bytes) -> None:
        (self._stage / name).write_bytes(data)

    def finish(
        self,
        map_summary: MapSummary | None,
        counts: Mapping[str, int],
        warnings: Iterable[str] = (),
        extra: Mapping[str, Any] | None = None,
        truth: Truth | Sequence[Truth | None] | None = None,
        sections: Callable[[Page], None] | None = None,
    ) -> dict[str, Any]:
        """Write the rest, put the folder in place and return what summary.json holds.

        `extra` adds keys to the summary, and to its tables of the same name; an `origin` there gives GeoTIFFs,
        and `units` states those that the channels' names do not.
        `truth` has columns t, x and y: one table, or one (or None) for each `begin_run`. It is drawn and scored under
        "errors", and changes nothing else.
        `sections` adds a command's own to the report, after the track.
        """
        from hostlink.report.run_report import write_report

        truths = [] if truth is None else [truth] if isinstance(truth, Mapping) else list(truth)
        summary = {"title": self._title, "runs": self._runs, **self._track.statistics()}
        summary["dropped"], summary["incidents"] = drops_and_incidents(counts)
        summary["warnings"] = list(warnings)
        if errors := scoring.errors(self._track, truths):
            if len(self._runs) > 1:
                each = [(name, scoring.errors(self._track, truths, run)) for run, name in enumerate(self._runs, 1)]
                errors["runs"] = [own and {"run": name, **own} for name, own in each]
            summary["errors"] = errors
        for key, value in (extra or {}).items():
            both_tables = isinstance(value, Mapping) and isinstance(summary.get(key), dict)
            summary[key] = {**summary[key], **value} if both_tables else value
        summary["hypotheses"] = map_summary.hypotheses if map_summary else {}
        summary["units"] = channel_units(map_summary.channels if map_summary else (), summary.get("units"))
        if map_summary is not None:
            write_field_csv(self._stage / "field.csv", map_summary)
            if map_summary.channels and "origin" in summary:
                summary["rasters"] = _write_rasters(self._stage, map_summary, summary)
        write_summary(self._stage / "summary.json", summary)
        write_report(self._stage / "report.html", summary, self._track, map_summary, truths, sections)
        self._open.close()
        return summary


def _write_rasters(folder: Path, field: MapSummary, summary: Mapping[str, Any]) -> list[str]:
    from hostlink.formats.gps.earth import place_in  # only a map on the Earth needs these libraries
    from hostlink.formats.results.geotiff import write_rasters

    return write_rasters(folder, field, place_in(summary), summary["units"])
