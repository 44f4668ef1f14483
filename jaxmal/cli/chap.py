"""The command that writes a model folder for CHAP, and the two that CHAP then runs."""

from pathlib import Path
from typing import Annotated

import typer

import jaxmal as jm
from jaxmal.cli import options as o
from jaxmal.errors import InputError
from jaxmal.io.atomic import staged, text_writer, write_text

Samples = Annotated[int, typer.Option(metavar="N", min=1, max=20_000, help="Samples for each row.")]


def chap(
    folder: Annotated[Path, typer.Argument(metavar="FOLDER", help="The model folder to write.")],
    scenario: Annotated[
        str, typer.Option(metavar="NAME", help="A preset or a TOML file to forecast with.")
    ] = "district",
    samples: Samples = 1000,
    sets: o.Sets = None,
) -> None:
    """Write a model folder that CHAP can run, as with `chap eval --model-name FOLDER`."""
    from jaxmal.io.chap import SCENARIO_FILE, project_file

    if scenario.endswith(".py"):
        raise InputError("A folder for CHAP holds no code. Give a preset or a TOML scenario.")
    model = o.load_model(scenario, sets, None)
    files = {"MLproject": project_file(samples), SCENARIO_FILE: jm.to_toml(model)}
    for name, text in files.items():
        if (folder / name).exists() and (folder / name).read_text("utf-8", "replace") != text:
            raise InputError(
                f"{folder / name} differs, and is left as it is. Move it, or give another folder."
            )
    with staged(folder) as stage:
        for name, text in files.items():
            stage.write(name, text_writer(text))
        stage.publish(folder)
    typer.echo(f"Wrote {', '.join(str(folder / name) for name in files)}")


def train(train_data: Path, model: Path) -> None:
    """CHAP trains once and predicts from many origins, so the fitting is left to `predict`."""
    write_text(model, "jaxmal fits the counts anew at each prediction.\n")


def predict(
    scenario: str, historic: Path, future: Path, out: Path, samples: Samples = 1000
) -> None:
    from jaxmal.io.chap import predictions

    table = predictions(o.load_model(scenario, None, None), historic, future, samples)
    write_text(out, table.to_csv(index=False, lineterminator="\n"))
