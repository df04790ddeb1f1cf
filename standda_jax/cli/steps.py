"""The steps that the commands share.

The estimator's code takes a second to import, so it is loaded only once a file has been read.
"""

import sys
from argparse import Namespace
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from standda_jax.basics.text import inert
from standda_jax.cli.flags import FORMAT_FLAGS, PARAMETERS
from standda_jax.tables.columns import Columns
from standda_jax.tables.faults import Fault, noted_in, raise_any
from standda_jax.tables.formats.grid import Format
from standda_jax.tables.loading import Loaded, load
from standda_jax.tables.roles import Roles
from standda_jax.tables.table import Table, find_name, is_position, read_table

if TYPE_CHECKING:
    import pandas as pd

    from standda_jax.estimator.parameters import Parameters


def parameters(options: Namespace) -> dict[str, Any]:
    given = {
        name: value for name in PARAMETERS if (value := getattr(options, name, None)) is not None
    }
    if (output := getattr(options, "network_output", None)) is not None:
        given["output"] = int(output) if output.isdecimal() else output
    return given | {"progress": not options.quiet}


def new_detector(options: Namespace) -> "Parameters":
    from standda_jax.estimator.parameters import Parameters

    given = parameters(options) | {"context": options.context, "by": options.by}
    given |= {"subject": options.subject, "time": options.time}
    given["limits"] = dict(options.limit) or None
    return Parameters(random_state=options.seed, sort_columns=True, **given)


def missing_rule(params: "Parameters", takes_gaps: bool) -> Any:
    """Settle what the reader does with a missing value."""
    return "error" if params.missing == "test" and not takes_gaps else params.missing


def load_tables(
    options: Namespace, fitted_on: Columns | None = None, missing: Any = None
) -> Loaded:
    """All files of the command line, or one error that names all that is wrong with them."""
    paths = [options.source, options.target, getattr(options, "calibration", None)]
    if options.alone:
        paths[:2] = None, options.source
    chosen = [name.strip() for given in options.columns for name in (given, *given.split(","))]
    if fitted_on and fitted_on.named:
        chosen += [name for name in map(str, fitted_on.labels) if not is_position(name)]
    shared = Format(known_name=options.values_from, ignored=options.ignore, chosen=chosen)
    formats = (
        shared._replace(**dict(zip(FORMAT_FLAGS, values, strict=True)))
        for values in zip(*(getattr(options, flag) for flag in FORMAT_FLAGS), strict=True)
    )
    faults: list[Fault] = []
    tables: list[Table | None] = [None, None, None]
    for place, path in enumerate(paths):
        with noted_in(faults):
            tables[place] = path and read_table(path, next(formats))
    if not any(tables):
        raise_any(faults)
    if missing is None:
        from standda_jax.estimator.choosing import takes_gaps

        missing = missing_rule(params := new_detector(options), takes_gaps(params))
    sites = [] if getattr(options, "by", None) is None else [options.by]
    named = fitted_on or options
    roles = Roles(
        *(options.ignore, options.id, options.split_by, options.target_value, missing),
        context=list(map(str, fitted_on.context))
        if fitted_on
        else [*sites, *(options.context or ())],
        by=sites[0] if sites else None,
        missing_values=options.missing_value,
        columns=options.columns,
        subject=None if named.subject is None else str(named.subject),
        time=None if named.time is None else str(named.time),
        names_from=options.names_from,
        values_from=options.values_from,
    )
    order_matters = getattr(options, "autoencoder", None) is not None
    loaded = load(tables[0], tables[1], tables[2], roles, fitted_on, order_matters, faults)
    if fitted_on is None:  # As the files spell them.
        options.by = loaded.context[0] if sites else None
        options.context = loaded.context[len(sites) :] or None
        options.subject, options.time = [*loaded.of_visits, None, None][:2]
    loaded.cautions.extend(_role_advice(loaded.likely_roles, fitted_on))
    options.limit = _limits_by_label(options.limit, loaded)
    warn(loaded.warnings)
    check_answered(options, loaded.target.index)
    return loaded


def _role_advice(roles: dict[str, Any], fitted_on: Columns | None) -> list[str]:
    """Word the flags that the target seems to need. A saved detector's subject is settled."""
    from standda_jax.diagnostics.note import note
    from standda_jax.report.notes import worded

    if "names-from" in roles:
        return [worded(note("long table", (roles["names-from"],), roles=roles))]
    if roles and fitted_on is None:
        return [worded(note("repeated visits", (roles["subject"],), roles=roles))]
    return []


def _limits_by_label(limits: list[tuple[str, Any]], tables: Loaded) -> dict[Any, Any]:
    """A name that is no column's stays, and the estimator refuses it."""
    labels, found = {str(label): label for label in tables.target.columns}, {}
    for name, ends in limits:
        if (label := labels.get(find_name(name, list(labels)) or "", name)) in found:
            raise ValueError(f"--limit names {label!r} twice. Give both ends at once, as LOW:HIGH.")
        found[label] = ends
    return found


def check_answered(options: Namespace, index: "pd.Index") -> None:
    """Refuse before training the earlier lists that could not be used after it."""
    if lists := getattr(options, "answered", None):
        from standda_jax.report.answered import read_answered

        read_answered(lists, index)


def warn(texts: Iterable[str]) -> None:
    for text in texts:
        print(f"standda: warning: {inert(text)}", file=sys.stderr)
