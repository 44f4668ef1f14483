"""The command that fits a scenario to a file of cases."""

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import jaxmal as jm
from jaxmal.cli import data as d
from jaxmal.cli import options as o
from jaxmal.cli import questions as q
from jaxmal.cli import user_code
from jaxmal.cli.reporting import Handout, Report
from jaxmal.errors import InputError

if TYPE_CHECKING:
    from jaxmal.core.model import Model

Series = Annotated[
    str | None,
    typer.Option(metavar="NAME", help="The counter that the counts observe; by default treated."),
]
Seasonal = Annotated[
    list[str] | None,
    typer.Option(metavar="PATH", help="Give it a yearly curve in each place. Repeatable."),
]
Drift = Annotated[
    list[str] | None,
    typer.Option(metavar="PATH", help="Let it drift through time in each place. Repeatable."),
]
Covariate = Annotated[
    list[str] | None,
    typer.Option(metavar="PATH=COLUMN", help="Let a column act on it, at a lag. Repeatable."),
]


def _year_or_date(text: str | None) -> float | str | None:
    try:
        return None if text is None else float(text)
    except ValueError:
        return text


def _words(texts: Iterable[str]) -> list[str]:
    return [word.strip() for text in texts for word in text.split(",")]


def _likelihood(texts: list[str]) -> Any:
    """Read one likelihood for all series, or one by series. It may name a function in the user's file."""
    if len(texts) == 1 and "=" not in texts[0]:
        return user_code.function(texts[0].replace("-", "_"))
    by_series = o.pairs("--likelihood", texts)
    return {series: user_code.function(name) for series, name in by_series.items()} or None


def _usual_reading(model: "Model", series: list[str], likelihood: Any) -> dict[str, Any]:
    """Choose the reader's options that follow from what is observed."""
    from jaxmal.tracing.outline import outline

    columns = {name: column or name for name, _, column in (s.partition("=") for s in series)}
    families = likelihood.values() if isinstance(likelihood, dict) else [likelihood]
    options: dict[str, Any] = {"series": columns}
    if columns and set(columns) <= set(outline(model).levels):
        options["period"] = "instant"
    if any(family not in (None, "poisson", "negative_binomial") for family in families):
        options |= {"fractions": "keep", "negative": "keep"}
    return options


def _free_and_observed(
    model: "Model", free: list[str], series: list[str], extra: list[str]
) -> tuple[list[str], list[str]]:
    """Share out the `extra` words, which followed the first in ``--free a b`` or ``--series I R``."""
    from jaxmal.core.declarations import declarations
    from jaxmal.tracing.outline import outline

    features = outline(model)
    observable = {*features.counters, *features.levels} - {*declarations(type(model))}
    observed = _words(series)
    if series:
        observed += [word for word in _words(extra) if word.partition("=")[0] in observable]
    return _words(free) + [word for word in _words(extra) if word not in observed], observed


def _check_threshold(
    model: "Model",
    solve_for: str | None,
    outcome: str | None,
    level: float | None,
    between: tuple[float, float] | None,
) -> None:
    """Refuse a bad threshold now, and not after the wait for the fit."""
    from jaxmal.analysis.threshold import continuous, search_interval, target_level
    from jaxmal.core.derived import one_outcome

    if solve_for and outcome:
        search_interval(model, continuous(model, solve_for)[0], between)
        target_level(model, one_outcome(model, outcome), level)
    elif any(option is not None for option in (solve_for, outcome, level, between)):
        raise InputError("A threshold needs both --solve-for and --outcome.")


@d.reads_cases
def fit(
    context: typer.Context,
    scenario: o.Scenario,
    data: Annotated[Path, typer.Option(metavar="FILE", help="Counts, or a prevalence survey.")],
    free: Annotated[
        list[str] | None, typer.Option(metavar="PATH...", help="The parameters to estimate.")
    ] = None,
    seasonal: Seasonal = None,
    drift: Drift = None,
    covariate: Covariate = None,
    pooled: Annotated[
        list[str] | None,
        typer.Option(
            metavar="PATH", help="Fit it in each place, under a shared prior. Repeatable."
        ),
    ] = None,
    population: o.Population = None,
    likelihood: Annotated[
        list[str] | None,
        typer.Option(
            metavar="[SERIES=]NAME",
            help="poisson, negative_binomial (the default with --drift), normal, lognormal, or a "
            "function in your .py file. Repeatable.",
        ),
    ] = None,
    series: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME[=COLUMN]...",
            help="The counters, states or outputs that the data observe; by default treated.",
        ),
    ] = None,
    only: Annotated[
        list[str] | None,
        typer.Option(metavar="PLACE[=PATCH]", help="Fit only this place. Repeatable."),
    ] = None,
    reporting: Annotated[
        float | None, typer.Option(metavar="SHARE", help="The share of cases reported; or free it.")
    ] = None,
    prior: Annotated[
        list[str] | None, typer.Option(metavar="PATH=LOW:HIGH", help="A 95% interval. Repeatable.")
    ] = None,
    reached: Annotated[
        list[str] | None, typer.Option(metavar="OUTCOME", help="It reached elimination.")
    ] = None,
    missed: Annotated[
        list[str] | None, typer.Option(metavar="OUTCOME", help="It missed elimination.")
    ] = None,
    holdout: Annotated[
        str | None, typer.Option(metavar="TIME", help="Predict, and do not fit, from then.")
    ] = None,
    starts: Annotated[
        int | None, typer.Option(metavar="N", help="How many searches to run; by default 4.")
    ] = None,
    rounds: Annotated[int, typer.Option(metavar="N", help="The most rounds of the search.")] = 100,
    sample: Annotated[
        bool, typer.Option("--sample", help="Sample the exact posterior, by NUTS.")
    ] = False,
    chains: Annotated[int, typer.Option(metavar="N", help="How many chains to sample.")] = 4,
    draws: Annotated[int, typer.Option(metavar="N", help="How many draws in each chain.")] = 1000,
    profile: Annotated[
        bool, typer.Option("--profile", help="Also write profile likelihoods.")
    ] = False,
    solve_for: Annotated[
        str | None,
        typer.Option(metavar="PATH", help="Also find this threshold, with its interval."),
    ] = None,
    outcome: Annotated[
        str | None, typer.Option(metavar="NAME", help="The threshold's outcome.")
    ] = None,
    level: q.Level = None,
    between: q.Between = None,
    goal: q.Goal = "below",
    probability: Annotated[
        float, typer.Option(metavar="P", help="How sure the threshold has to be.")
    ] = 0.9,
    report: Report = False,
    seed: o.Seed = 0,
    sets: o.Sets = None,
    model_file: o.ModelFile = None,
    out: o.Out = o.DEFAULT_OUT,
) -> None:
    """Estimate parameters from a file of cases, with intervals."""
    from jaxmal.inference.nuts import check_sampling
    from jaxmal.io.results import files_of, posterior_file

    model = o.load_model(scenario, sets, model_file)
    folder = o.output_folder(out, "estimates", data)
    search = o.interval(model, "--between", between)
    _check_threshold(model, solve_for, outcome, level, search)
    covariates = o.pairs("--covariate", covariate)
    varies = bool(seasonal or drift or covariates)
    if population and not varies:
        raise InputError("--population goes with --seasonal, --drift or --covariate.")
    if sample:
        check_sampling(chains, draws)
    free, observed = _free_and_observed(model, free or [], series or [], context.args)
    family = _likelihood(likelihood or [])
    reading = _usual_reading(model, observed, family)
    reading |= {"population": population or varies, "covariates": list(covariates.values())}
    fitted = jm.fit(
        model,
        d.read(data, context, **reading),
        free,
        seasonal=seasonal or (),
        drift=drift or (),
        covariates=covariates,
        pooled=pooled or (),
        likelihood=family,
        series=[text.partition("=")[0] for text in observed],
        only=o.pairs("--only", [text if "=" in text else f"{text}={text}" for text in only or []]),
        reporting=reporting,
        priors={
            path: o.interval(model, path, text) for path, text in o.pairs("--prior", prior).items()
        },
        reached=reached or (),
        missed=missed or (),
        holdout=_year_or_date(holdout),
        starts=starts,
        rounds=rounds,
        seed=seed,
    )
    further = []
    files = {}
    try:
        if sample:
            fitted = fitted.sample(chains, draws, seed)
            files = posterior_file(fitted._groups())
        typer.echo(repr(fitted))
        if profile:
            further.append(fitted.profile())
        if solve_for and outcome:
            further.append(
                fitted.threshold(
                    solve_for,
                    outcome,
                    level,
                    probability=probability,
                    between=search,
                    goal=goal,
                    seed=seed,
                )
            )
    finally:
        # The fit is kept even if what follows it fails or is stopped.
        files |= {name: writer for result in further for name, writer in files_of(result).items()}
        files |= Handout.of(report).files(fitted.result, *further)
        written = folder.write(fitted.result, files)
    o.finish(fitted.result, written, *further)
