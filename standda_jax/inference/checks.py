"""Checking and converting the arguments of `infer`."""

import math

import jax
from jax.sharding import Mesh

from standda_jax.basics.checks import check_choice, check_finite, check_share
from standda_jax.basics.precision import as_float64, is_traced
from standda_jax.inference.hypotheses import TESTS, TestName, look_up
from standda_jax.inference.hypotheses.base import HypothesisTest
from standda_jax.inference.problem import Alternative, Method, Options, Problem
from standda_jax.kernels.si_relu import Backend
from standda_jax.network.model import Model, check_widths

TABLES = ("source", "target", "calibration")


def check_options(options: Options) -> None:
    """Raise on an option that is unknown, or that the test lacks."""
    check_choice("test", options.test, TestName)
    check_choice("method", options.method, Method)
    check_choice("alternative", options.alternative, Alternative)
    check_choice("backend", options.backend, Backend)
    if not isinstance(options.mesh, Mesh | None):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, not a {type(options.mesh).__name__}.")
    look_up(options.test).check_options(options)


def checked(problem: Problem, options: Options) -> tuple[Problem, Options]:
    """The arguments as compiled code takes them. Raises on all that is known to be unusable."""
    check_options(options)
    check_share("contamination", problem.contamination)
    check_share("rtol", problem.rtol)
    test = look_up(options.test)
    _check_suit(problem, test)
    problem = problem._replace(
        **{
            name: as_float64(value, name)
            for name, value in problem._asdict().items()
            if name != "model" and (value is not None or name in ("source", "target"))
        }
    )
    _check_tables(problem)
    _check_model(problem.model, problem.target.shape[1])
    test.check(problem)
    if problem.row_cov is None:
        return problem, options
    share = 1.0 if is_traced(problem.contamination) else float(problem.contamination)
    quota = math.ceil(share * (len(problem.source) + len(problem.target)))
    return problem, options._replace(max_movers=max(1, min(len(problem.target), quota)))


def _check_suit(problem: Problem, test: HypothesisTest) -> None:
    """Raise on an argument that `test` needs and lacks, or would silently ignore."""
    for name, default in Problem._field_defaults.items():
        if default is None and getattr(problem, name) is not None and name not in test.arguments:
            users = " or ".join(repr(other) for other in TESTS if name in look_up(other).arguments)
            raise ValueError(f"test={test.name!r} takes no {name}. That is for test={users}.")
    if getattr(problem, test.arguments[0]) is None:
        raise ValueError(f"test={test.name!r} needs {test.arguments[0]}.")


def _check_tables(problem: Problem) -> None:
    tables = {name: rows for name in TABLES if (rows := getattr(problem, name)) is not None}
    for name, rows in tables.items():
        if rows.ndim != 2:
            raise ValueError(
                f"{name} must be a matrix, rows x columns, but has shape {rows.shape}. "
                "For many data sets at once, use jax.vmap."
            )
        if rows.size == 0 and name != "source":
            raise ValueError(f"{name} is empty: its shape is {rows.shape}.")
        check_finite(name, rows)
    columns = problem.target.shape[1]
    for name, rows in tables.items():
        if rows.shape[1] != columns:
            raise ValueError(f"{name} has {rows.shape[1]} columns, but target has {columns}.")


def _check_model(model: Model, columns: int) -> None:
    if not isinstance(model, Model):
        raise TypeError(f"model must be an sd.Model, not a {type(model).__name__}.")
    check_widths(model, columns)
    for part in ("extractor", "autoencoder"):
        for index, layer in enumerate(getattr(model, part)):
            for leaf in jax.tree.leaves(layer):
                check_finite(f"{part}[{index}]", leaf)
