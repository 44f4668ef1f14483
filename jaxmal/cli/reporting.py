"""The options for a report and a map, which several commands share."""

import contextvars
import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    import xarray as xr

    from jaxmal.io.atomic import Writer
    from jaxmal.io.geojson import Feature

Report = Annotated[
    bool, typer.Option("--report", help="Also write a page and a workbook to hand over.")
]
MapFile = Annotated[
    Path | None,
    typer.Option("--map", metavar="FILE.geojson", help="Also draw maps on these boundaries."),
]
#: The command that is running, as it would be typed.
COMMAND = contextvars.ContextVar("command", default="")


@dataclasses.dataclass(frozen=True)
class Handout:
    """What a command writes beside its result."""

    with_report: bool
    features: "list[Feature]"

    @classmethod
    def of(cls, report: bool, map_file: Path | None = None) -> "Handout":
        """Read the map now, so that a bad one is refused before the work."""
        if map_file is None:
            return cls(report, [])
        from jaxmal.io.geojson import read_features

        return cls(report, read_features(map_file))

    def files(self, result: "xr.Dataset", *further: "xr.Dataset") -> "dict[str, Writer]":
        if not self.with_report and not self.features:
            return {}
        from jaxmal.io.reports import report_files
        from jaxmal.report.kinds import answer

        return report_files(
            result,
            self.features,
            with_report=self.with_report,
            command=COMMAND.get(),
            further_answers=list(filter(None, map(answer, further))),
        )
