"""All that the search, the estimator, the storage and the report may ask of a test."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, Scalar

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
    # Those that a detector learns from training rows, and saves under the same names.
    learns: tuple[str, ...]
    has_confidence_intervals = False
    assumes_gaussian = False
    # Whether its columns are scaled so that wild values hide nothing, and best to normal scores.
    scales_robustly = False
    # Whether equal rows go to one fold, so that no row is tested by a model that saw its copy.
    keeps_copies_together = True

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
        """From scaled target rows, the arguments in `learns` that need no networks."""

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
    # If not, a row's p-value depends on its batch through the cut alone.
    moves_other_rows = True

    @abstractmethod
    def line(self, problem: Problem, selection: Selection, row: Int[Array, ""]) -> Line:
        """The line of one flagged row."""

    def anchor(self, problem: Problem, selection: Selection) -> tuple[Problem, Selection]:
        """The target at t = 0, which the lines' rows and paces refer to."""
        return problem, selection

    def region_end(self, line: Line, reach: Scalar) -> Scalar:
        """The t up to which `truncation_region` searches."""
        return jnp.minimum(line.upper, line.observed + reach)

    @abstractmethod
    def log_density(self, region: Any, z: np.ndarray) -> np.ndarray:
        """Of the statistic under the null, up to a constant, for a picture."""
