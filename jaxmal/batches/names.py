"""Names as files hold them, and statuses as users read them."""

from collections.abc import Callable, Sequence
from typing import Any
from urllib.parse import unquote

import numpy as np
import xarray as xr
from jaxtyping import Int


def stored_name(name: Any) -> str:
    """Escape a name for a file, since NetCDF and Zarr read a slash as a group."""
    return str(name).replace("%", "%25").replace("/", "%2F")


def _renamed(result: xr.Dataset, rename: Callable[[str], str]) -> xr.Dataset:
    return result.rename(
        {name: new for name in result.variables if (new := rename(str(name))) != name}
    )


def to_stored_names(result: xr.Dataset) -> xr.Dataset:
    return _renamed(result, stored_name)


def from_stored_names(result: xr.Dataset) -> xr.Dataset:
    return _renamed(result, unquote)


def status_names(codes: Int[np.ndarray, " points"], names: Sequence[str]) -> np.ndarray:
    # References to a few strings take 8 bytes a point, where fixed-width text takes 40.
    return np.array(names, dtype=object)[codes]
