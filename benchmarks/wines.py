"""Wine Quality, by Cortez, Cerdeira, Almeida, Matos and Reis. CC BY 4.0, doi:10.24432/C56S3T."""

from collections.abc import Iterable
from pathlib import Path

import pandas as pd


def read_wines(paths: Iterable[Path]) -> list[pd.DataFrame]:
    """Each file's measurements, without the grades."""
    return [pd.read_csv(path, sep=";").drop(columns="quality").astype(float) for path in paths]
