"""Tables from a study's p-values."""

import numpy as np
import pandas as pd
from scipy.stats import binomtest
from sklearn.metrics import roc_auc_score


def rejection_rates(study: pd.DataFrame, by: str, *, level: float = 0.05) -> pd.DataFrame:
    """For each method and value of the column `by`, the share of p-values at or below `level`.

    `low` and `high` are its exact 95% binomial interval, which takes the p-values as independent.
    `untested` counts flagged rows without a p-value; they are no part of the rate.

    >>> study = pd.DataFrame({"method": "oc", "delta": 1, "p_value": [0.01, 0.3, 0.6, 0.9]})
    >>> rejection_rates(study, "delta").round(2).to_numpy().tolist()
    [[4.0, 0.0, 0.25, 0.01, 0.81]]
    """

    def summary(p_values: pd.Series) -> tuple:
        tests, rejected = p_values.count(), (p_values <= level).sum()
        if not tests:
            return tests, len(p_values), np.nan, np.nan, np.nan
        interval = binomtest(rejected, tests).proportion_ci()
        return tests, len(p_values) - tests, rejected / tests, *interval

    table = study.groupby(["method", by], sort=False)["p_value"].apply(summary)
    return pd.DataFrame(table.tolist(), table.index, ["tests", "untested", "rate", "low", "high"])


def summarise_real_data(study: pd.DataFrame, *, level: float = 0.05) -> pd.DataFrame:
    """One line per method of a `real_data_study`.

    For flagged `healthy` and `anomalous` rows: the number of tests and of distinct rows behind
    them, the median p-value, and the share rejected. `auc` is how well the p-values tell the
    two apart; NaN if only one kind was flagged.
    """
    table = {}
    for method, flagged in study.groupby("method", sort=False):
        tested = flagged.dropna(subset="p_value")
        line: dict[str, float] = {"untested": len(flagged) - len(tested)}
        for kind, chosen in (("healthy", ~tested["anomalous"]), ("anomalous", tested["anomalous"])):
            p_values = tested["p_value"][chosen]
            line[f"{kind}_tests"] = len(p_values)
            line[f"{kind}_rows"] = tested["row"][chosen].nunique()
            line[f"{kind}_median_p"] = p_values.median()
            line[f"{kind}_rejected"] = (p_values <= level).mean()
        both = tested["anomalous"].nunique() == 2
        line["auc"] = roc_auc_score(tested["anomalous"], -tested["log_p_value"]) if both else np.nan
        table[method] = line
    return pd.DataFrame.from_dict(table, orient="index").rename_axis("method")
