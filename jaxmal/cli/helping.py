"""How the help is laid out: options in groups, and an example for each command."""

from typing import Any

from typer.core import TyperCommand, TyperGroup

#: A command's options that are not listed here, and have no group of their own, come first.
_GROUPS = {
    "The scenario": "--set --set-baseline --model",
    "Several points": "--vary --points",
    "Stochastic runs": "--replicates --since --draw --bias",
    "Ranges": "--range --samples",
    "Start times": "--timing --start-between",
    "Change through time": "--seasonal --drift --covariate",
    "Other evidence": "--prior --reached --missed",
    "The search": "--starts --rounds --profile",
    "Output": "--out --csv --store --compartments --report --map --format",
    "Where it runs": "--scheduler --chunk-size --devices",
}
_GROUP_OF = {flag: title for title, flags in _GROUPS.items() for flag in flags.split()}
_THRESHOLD = "A threshold with the fit's uncertainty"
_GROUPS_BY_COMMAND = {
    "fit": dict.fromkeys(
        ("--solve-for", "--outcome", "--level", "--between", "--goal", "--probability"), _THRESHOLD
    )
    | {"--seed": "The search"},
    "forecast": {"--samples": "Output"},
    "chap": {"--samples": "Output"},
    "chap-predict": {"--samples": "Output"},
    "simulate": {"--seed": "Stochastic runs"},
    "sensitivity": {"--seed": "Ranges"},
}
EXAMPLES = {
    "list": "",
    "example": "demo",
    "show": "assembly > mine.toml",
    "simulate": "assembly --set mda.coverage=0.9",
    "compare": "imperial --set nets.coverage=0.8",
    "sweep": "assembly --vary mda.coverage=0:0.9:10",
    "threshold": "assembly --solve-for mda.coverage --outcome incidence.patch1",
    "sensitivity": "assembly --outcome incidence.patch1",
    "optimise": "assembly --budget 4000",
    "allocate": "--districts districts.csv --budget 1500000",
    "data": "cases.csv",
    "fit": "district --data cases.csv --seasonal contact_rate",
    "project": "--districts districts.csv --campaigns campaigns.csv --until 2029-01-01",
    "forecast": "--data cases.csv --horizon 6 --backtest",
    "equilibrium": "griffin --prevalence 0.31",
    "chap": "model",
    "chap-train": "training.csv model.txt",
    "chap-predict": "scenario.toml historic.csv future.csv predictions.csv",
    "devices": "",
    "benchmark": "",
}


def _tidy(command: Any, context: Any) -> None:
    groups = _GROUP_OF | _GROUPS_BY_COMMAND.get(command.name, {})
    for parameter in command.get_params(context):
        if parameter.param_type_name == "argument":
            # Newer releases of Typer print the Python type beside an argument's name.
            parameter.display_type_rich = lambda ctx: None
        elif parameter.is_flag:
            parameter.metavar = ""
        panel = getattr(parameter, "rich_help_panel", None)
        parameter.rich_help_panel = panel or groups.get(parameter.opts[0])


class Command(TyperCommand):
    def format_help(self, ctx: Any, formatter: Any) -> None:
        _tidy(self, ctx)
        self.epilog = f"Example: jaxmal {self.name} {EXAMPLES[str(self.name)]}".strip()
        super().format_help(ctx, formatter)


class Commands(TyperGroup):
    def format_help(self, ctx: Any, formatter: Any) -> None:
        _tidy(self, ctx)
        super().format_help(ctx, formatter)
