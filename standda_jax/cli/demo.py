"""`standda demo`: `run` on real data with a few added slips."""

import sys
from argparse import Namespace

import pandas as pd

from standda_jax.basics.text import paragraph
from standda_jax.cli.outputs import OUTPUTS, STANDARD_OUTPUT, check_outputs, deliver
from standda_jax.cli.steps import parameters
from standda_jax.datasets.demo import breast_cancer_demo
from standda_jax.estimator.cross_fitting import cross_fit
from standda_jax.estimator.parameters import Parameters


def execute(options: Namespace) -> None:
    check_outputs(options, OUTPUTS, ())
    source, target, truth = breast_cancer_demo()
    introduction = (
        f"Real measurements of {len(source)} + {len(target)} benign tumours (Breast Cancer "
        "Wisconsin). We added three slips to the second table, the target. The column 'truth' "
        "shows them, and the detector does not see it."
    )
    screen = (
        sys.stderr
        if STANDARD_OUTPUT in (options.output, options.report, options.cells)
        else sys.stdout
    )
    print(paragraph(introduction), end="\n\n", file=screen, flush=True)
    labels = pd.MultiIndex.from_arrays([target.index, truth], names=["row", "truth"])
    params = Parameters(random_state=0, **parameters(options))
    report = cross_fit(params, source, target.set_axis(labels), None)
    deliver(
        report, options, {"Data": "Breast Cancer Wisconsin (Diagnostic), with three added slips"}
    )
