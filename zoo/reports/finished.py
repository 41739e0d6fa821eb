"""What a report reads of a run."""

from typing import Any, Protocol

import pandas as pd
import xarray as xr

from zoo.charts import Chart


class Finished(Protocol):
    """`zoo.Run` is one. It writes its own report, so reports cannot import it."""

    summary: dict[str, Any]
    field: pd.DataFrame
    data: pd.DataFrame
    posterior: xr.DataTree
    config: dict[str, Any]
    _charts: list[Chart]

    @property
    def parameters(self) -> pd.DataFrame: ...
