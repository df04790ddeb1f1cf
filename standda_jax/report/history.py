"""The other visits of a doubted value's subject."""

from functools import cached_property
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from standda_jax.basics.text import inert


class History(NamedTuple):
    """An entry for each row of the target. Its fields' names are part of a report's pickle."""

    subjects: np.ndarray
    times: np.ndarray
    labels: dict[str, np.ndarray]  # the subjects' and then any times, as the table gives them
    values: np.ndarray

    def identified(self, index: pd.Index) -> pd.Index:
        """Add the subjects and the times to an index, as far as it lacks them."""
        if not (absent := {name: x for name, x in self.labels.items() if name not in index.names}):
            return index
        levels: list[Any] = [index.get_level_values(x) for x in range(index.nlevels)]
        levels += [pd.Index(x, dtype=x.dtype) for x in absent.values()]
        return pd.MultiIndex.from_arrays(levels, names=[*index.names, *absent])


class Timeline:
    """Looks up the visits around a cell."""

    def __init__(self, history: History) -> None:
        self.history, self.values, self.times = history, history.values, history.times

    @cached_property
    def _order(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rows by subject and time, where each subject starts there, and where each row is."""
        order = np.lexsort([self.times, self.history.subjects])
        return order, np.append(0, np.bincount(self.history.subjects).cumsum()), np.argsort(order)

    def series(self, position: int, column: int) -> np.ndarray:
        """List the positions of this subject's values in a column, in the order of time."""
        rows = self._rows_of(position)
        return rows[~np.isnan(self.values[rows, column])]

    def _rows_of(self, position: int) -> np.ndarray:
        (order, starts, _), subject = self._order, self.history.subjects[position]
        return order[starts[subject] : starts[subject + 1]]

    def nearest(self, position: int, column: int, count: int) -> list[list[int]]:
        """List up to so many positions of values before a cell, and after it, the nearest first."""
        rows, (_, starts, places) = self._rows_of(position), self._order
        place = places[position] - starts[self.history.subjects[position]]
        sides = rows[:place][::-1], rows[place + 1 :]
        known = ((int(x) for x in side if not np.isnan(self.values[x, column])) for side in sides)
        return [list(islice(side, count)) for side in known]

    def neighbours(self, position: int, column: int) -> tuple[int | None, int | None]:
        """Return the positions of the values before and after a cell."""
        before, after = self.nearest(position, column, 1)
        return next(iter(before), None), next(iter(after), None)

    def around(self, positions: np.ndarray, columns: np.ndarray) -> pd.DataFrame:
        """Give the values before and after some cells, and their times."""
        pairs, table = list(map(self.neighbours, positions, columns)), {}
        for side, name in enumerate(("before", "after")):
            rows = [(pair[side], column) for pair, column in zip(pairs, columns, strict=True)]
            table[name] = pd.Series(
                [np.nan if x is None else self.values[x, y] for x, y in rows], dtype=float
            )
            table[f"time_{name}"] = pd.Series(
                [None if x is None else self.time_of(x) for x, _ in rows], dtype=object
            )
        return pd.DataFrame(table)

    def time_of(self, position: int) -> Any:
        """Return a visit's time as the table gives it, or else its number."""
        _, *times = self.history.labels.values()
        return times[0][position] if times else int(self.times[position]) + 1

    def when(self, position: int) -> str:
        """Name a visit, as in "week 4"."""
        _, *title = self.history.labels
        time, name = inert(self.time_of(position)), inert(title[0]) if title else "visit"
        is_number = time.lstrip("-").replace(".", "").replace(",", "").isdecimal()
        return f"{name} {time}" if is_number and time.count(".") < 2 else time
