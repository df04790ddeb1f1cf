"""What the estimator returns."""

from collections.abc import Iterable

import pandas as pd

from standda_jax.inference.result import Result, Status

MAX_ROWS_SHOWN = 20


class Report:
    """The outcome for every target row. `StandDA.test` and `StandDA.fit_test` build it.

    Attributes:
        warnings: What was found that weakens the results, as sentences.
    """

    def __init__(self, result: Result, index: pd.Index, warnings: Iterable[str]) -> None:
        self._frame = pd.DataFrame(result._asdict(), index=index)
        self._frame["status"] = [Status(code).name.lower() for code in result.status.tolist()]
        self.warnings = tuple(warnings)

    def to_frame(self) -> pd.DataFrame:
        """One line per target row, with the target's index and the fields of `Result`.

        `status` is the name of a `Status` in lower case. `statistic` is in scaled units.
        """
        return self._frame.copy()

    def __repr__(self) -> str:
        flagged = self._frame[self._frame["flagged"]].sort_values("log_p_value", kind="stable")
        lines = [f"{len(flagged)} of {len(self._frame)} target rows flagged"]
        if len(flagged):
            table = flagged[["score", "p_value", "naive_p_value", "status"]]
            lines.append(table.to_string(max_rows=MAX_ROWS_SHOWN, float_format="{:.3g}".format))
        else:
            lines[0] += ". " + why_nothing_is_flagged(self._frame)
        return "\n".join([*lines, *(f"Warning: {warning}" for warning in self.warnings)])


def why_nothing_is_flagged(frame: pd.DataFrame) -> str:
    """The reason, from a report's frame without flagged rows."""
    if (frame["status"] == "too_few_rows").any():
        return "At this contamination, there are too few rows to flag even one."
    if (frame["status"] == "tied_at_cut").any():
        return "The target's highest scores are tied, and do not all fit above the cut."
    return "No target row is among the highest scores."
