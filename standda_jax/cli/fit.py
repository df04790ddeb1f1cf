"""`standda fit`: train a detector, and save it."""

from argparse import Namespace

from standda_jax.basics.text import paragraph
from standda_jax.cli.outputs import INPUTS, check_outputs
from standda_jax.cli.steps import load_tables, new_detector, plain_warnings


def execute(options: Namespace) -> None:
    check_outputs(options, ("model",), INPUTS)
    source, target, *_ = load_tables(options)
    assert source is not None
    with plain_warnings():
        detector = new_detector(options).fit(source, target)
    detector.set_params(progress=True).save(options.model)
    print(
        paragraph(
            f"Fitted on {len(source)} source rows and {len(target)} target rows of "
            f"{len(detector._fitted.columns.labels)} columns, and saved to {options.model}. "
            "Test other rows than these."
        ),
        paragraph(detector.verdict_),
        sep="\n\n",
    )
