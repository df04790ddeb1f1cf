"""The queries in short, for the terminal and the page."""

from itertools import groupby

from standda_jax.report.answered import open_queries
from standda_jax.report.contents import Contents
from standda_jax.report.queries import Query, row_name, screened_queries

MAX_SINGLE = 3  # queries of one kind. Of more, one stands for all.


def screening_summary(contents: Contents) -> tuple[str, list[tuple[str, Query]]]:
    """Return a heading, and a sentence for each query from screening or each kind of them."""
    queries = screened_queries(contents)
    sentences: list[tuple[str, Query]] = []
    reasons = list(dict.fromkeys(x.reason for x in queries))

    def kind_of(query: Query) -> tuple[int, int]:
        return reasons.index(query.reason), query.column

    for _, alike in groupby(sorted(queries, key=kind_of), kind_of):
        own = list(alike)
        texts = [
            x.sentence(row_name(contents, x.position, True, x.column)) for x in own[:MAX_SINGLE]
        ]
        more = f"{texts[0]} {len(own) - 1:,} more rows are like it."
        sentences += zip(texts if len(own) <= MAX_SINGLE else [more], own, strict=False)
    heading = (
        f"Screening gives {_counted(len(queries))}. It only compares values with one another and "
        "with any limits, so it has no p-values."
    )
    return heading, sentences


def answered_summary(contents: Contents) -> str:
    """Count the queries that earlier lists have asked, if any lists were given."""
    if contents.answered is None:
        return ""
    new, earlier = open_queries(contents)
    return (
        f"Of {_counted(len(new) + earlier)}, {earlier:,} {'was' if earlier == 1 else 'were'} asked "
        f"before. The list of queries holds the other {len(new):,}."
    )


def _counted(queries: int) -> str:
    return f"{queries:,} quer{'y' if queries == 1 else 'ies'}"
