"""The types of the arguments that the tools have in common."""

import datetime
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import jax
import numpy as np
import numpy.typing as npt
import pandas as pd

#: A number in the model's unit of time, a date, or an ISO date.
Time: TypeAlias = float | str | datetime.date | np.datetime64
#: Numbers, dates, or the text ``"START:STOP:COUNT"``.
Values: TypeAlias = npt.ArrayLike | Sequence[Time]
#: By path, the values along one axis.
Grid: TypeAlias = Mapping[str, Values]
#: A column for each path, and a row for each point.
PointTable: TypeAlias = pd.DataFrame | Mapping[str, Values]
#: A number, which may be traced.
Scalar: TypeAlias = float | jax.Array
#: A lower and an upper end, or the text ``"LOW:HIGH"``.
Interval: TypeAlias = str | Sequence[Time | jax.Array] | np.ndarray | jax.Array
#: JAX devices, or a number of workers.
Devices: TypeAlias = Sequence[jax.Device] | int | None
