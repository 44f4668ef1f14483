"""A forecast as the model output that a hubverse hub takes."""

from pathlib import Path

import pandas as pd
import xarray as xr

from jaxmal.analysis.tables import to_table
from jaxmal.io.atomic import Writer
from jaxmal.io.tables.writing import write_csv


def _output(result: xr.Dataset, rows: pd.DataFrame, kind: str, labels: pd.Series) -> pd.DataFrame:
    horizons = {start: number for number, start in enumerate(result["start"].values, 1)}
    last_days = pd.to_datetime(rows["end"]) - pd.Timedelta(days=1)
    columns = {
        "origin_date": rows["origin"],
        "target": "inc case",
        "horizon": rows["start"].map(horizons),
        "location": rows["place"].replace("", "all places"),
        "target_end_date": last_days.dt.strftime("%Y-%m-%d"),
        "output_type": kind,
        "output_type_id": labels,
        "value": rows["count"].astype(int),
    }
    return pd.DataFrame(columns)


def hubverse_table(result: xr.Dataset) -> pd.DataFrame:
    """Give the quantiles, and any samples. Rows with one sample's number are one joint draw."""
    quantiles = to_table(result).dropna(subset="count")
    outputs = [_output(result, quantiles, "quantile", quantiles["quantile"].astype(str))]
    if "sample" in result.dims:
        samples = to_table(result, "samples").dropna(subset="count")
        outputs.append(_output(result, samples, "sample", (samples["sample"] + 1).astype(str)))
    return pd.concat(outputs, ignore_index=True)


def hubverse_file(result: xr.Dataset) -> dict[str, Writer]:
    def write(path: Path) -> None:
        with path.open("w", encoding="utf-8", newline="") as stream:
            write_csv([hubverse_table(result)], stream)

    return {"forecast_hubverse.csv": write}
