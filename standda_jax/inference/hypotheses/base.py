"""All that the search, the estimator, the storage and the report may ask of a test."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np
from jaxtyping import Array, Int

from standda_jax.inference.problem import Method, Options, Problem
from standda_jax.inference.result import Answer, Result, Status
from standda_jax.inference.search.line import Line
from standda_jax.inference.selection import Selection

# From a mask of columns to their names, for a message.
Names = Callable[[np.ndarray], str]


class HypothesisTest(ABC):
    """A null hypothesis about a normal target row, with its statistic."""

    name: str
    # Those of `infer` that the test takes. It needs the first.
    arguments: tuple[str, ...]
    # Those that `learn` gives, and that a saved detector holds under the same names.
    learns: tuple[str, ...]
    has_confidence_intervals = False

    def check_options(self, options: Options) -> None:  # noqa: B027
        """Raise on a method or an alternative that the test lacks."""

    def check(self, problem: Problem) -> None:  # noqa: B027
        """Raise on a shape or a known value of the test's own arguments that is unusable."""

    def faults(self, problem: Problem) -> list[tuple[Any, Status]]:
        """The same for traced values: conditions, each with the status that it gives."""
        return []

    def complaints(self, problem: Problem, result: Result, level: float) -> list[str]:
        """Warnings on selective p-values that are to be read at this level."""
        return []

    def sets_rows_aside(self, cov_is_given: bool) -> bool:
        """Whether it learns from target rows that the scaling and the networks must not see."""
        return False

    def check_rows_aside(self, aside: np.ndarray, rows: int, share: float) -> None:  # noqa: B027
        """Raise if `aside`, this share of so many rows, is too few."""

    @abstractmethod
    def learn(self, rows: np.ndarray, names: Names) -> dict[str, Any]:
        """The arguments in `learns`, from scaled target rows."""

    @abstractmethod
    def promise(self, doubts: list[str]) -> str:
        """How far to trust the p-values, given these doubts about the training rows."""


class DirectTest(HypothesisTest):
    """A test that needs no search."""

    @abstractmethod
    def answer(
        self, problem: Problem, selection: Selection, method: Method, xp: ModuleType
    ) -> Answer:
        """For every target row; only those of flagged rows mean anything."""


class LineTest(HypothesisTest):
    """A test that moves the data along a line, and asks where the same rows are flagged."""

    # How far along the line, in its own units, each try at a shortlist of rows must hold.
    reaches: tuple[float, ...] = ()

    @abstractmethod
    def line(self, problem: Problem, selection: Selection, row: Int[Array, ""]) -> Line:
        """The line of one flagged row."""

    @abstractmethod
    def log_density(self, region: Any, z: np.ndarray) -> np.ndarray:
        """Of the statistic under the null, up to a constant, for a picture."""
