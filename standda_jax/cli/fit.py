"""`standda fit`: train a detector, and save it."""

from argparse import Namespace

from standda_jax.basics.text import paragraph
from standda_jax.cli.outputs import INPUTS, check_outputs
from standda_jax.cli.steps import load_tables, new_detector, warn


def execute(options: Namespace) -> None:
    check_outputs(options, ("model",), INPUTS)
    source, target, *_ = load_tables(options)
    from standda_jax.estimator.choosing import FITTERS
    from standda_jax.estimator.fitting import fit_detector
    from standda_jax.report.detector import about_fits, notes_of_detector, verdict_of
    from standda_jax.report.differences import sentences
    from standda_jax.report.notes import worded
    from standda_jax.storage.detectors import save_detector

    params = new_detector(options)
    fitted, notes = fit_detector(params, source, target)
    warn(map(worded, [*notes, *notes_of_detector(fitted)]))
    save_detector(options.model, params.get_params() | {"progress": True}, fitted)
    rows = (
        f"{len(target)} rows"
        if source is None
        else f"{len(source)} source rows and {len(target)} target rows"
    )
    texts = [
        f"Fitted on {rows} of {len(fitted.columns.labels)} columns, and saved to {options.model}. "
        "Test other rows than these.",
        *sentences(fitted.profile.differences, fitted.columns.has_sites),
        *about_fits([fitted]),
        verdict_of(fitted, FITTERS[fitted.test].assumes_gaussian),
    ]
    print(*map(paragraph, texts), sep="\n\n")
