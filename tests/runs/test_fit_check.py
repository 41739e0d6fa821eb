import numpy as np
import pandas as pd
import pytest
import torch

from helpers import double
from zoo.data.table import Table
from zoo.model import Predictive
from zoo.runs.diagnosis import check_fit

EVEN = np.tile([1.7, -1.7], 25)


@pytest.mark.parametrize(
    ("values", "status", "cause"),
    [
        (EVEN / 1.7, "passed", "explains the data"),
        (EVEN, "failed", "1.7 times their noise from the fit (root mean square), and no one row is to blame"),
        (np.r_[EVEN[1:] / 1.7, 6], "failed", "one measurement lies 6.0 times its noise from the fit (row 50"),
        (np.r_[6.0], "failed", "one measurement lies 6.0 times"),
    ],
)
def test_a_misfit_is_blamed_on_one_row_only_if_that_row_stands_out(values, status, cause):
    torch.manual_seed(0)
    origins = tuple(f"row {index + 1}" for index in range(len(values)))
    data = Table.filled(pd.DataFrame({"quantity": "deflection", "value": values}), origins)
    finding = check_fit(data, Predictive.normal(double(np.zeros((1000, len(values)))), double(1.0)))
    assert finding.status == status
    assert cause in finding.text
