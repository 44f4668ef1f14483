"""What a scenario says beside its model."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class Fitted:
    """What a fit rested on, so that tools can tell when a later change rewrites that past."""

    #: When the fitted data end.
    until: float
    #: The dates of interventions that shaped the fitted values.
    dates: tuple[str, ...]
    #: By path, for each parameter that was not estimated.
    checksums: tuple[tuple[str, str], ...]
    #: What was estimated; and the estimates, with draws from their joint uncertainty under them.
    paths: tuple[str, ...] = ()
    draws: tuple[tuple[float, ...], ...] = ()
    #: Why the draws cannot be trusted, if that is so. None if they were never checked.
    doubts: tuple[str, ...] | None = None


@dataclasses.dataclass(frozen=True)
class Study:
    """The parts of a scenario that change no equation: its name, sweep, marks and record of a fit."""

    name: str = ""
    description: str = ""
    sweep: tuple[tuple[str, str | tuple[float, ...]], ...] = ()
    #: Named points to mark on the sweep's figure.
    marks: tuple[tuple[str, tuple[tuple[str, float], ...]], ...] = ()
    fitted: Fitted | None = None
