"""`standda demo`: `run` on real data with a few added slips."""

from argparse import Namespace

import pandas as pd

from standda_jax.basics.text import paragraph
from standda_jax.cli.outputs import OUTPUTS, check_outputs, deliver, screen_of
from standda_jax.cli.steps import check_answered, parameters
from standda_jax.datasets.demo import breast_cancer_demo
from standda_jax.estimator.cross_fitting import fit_and_test
from standda_jax.estimator.parameters import Parameters


def execute(options: Namespace) -> None:
    check_outputs(options, OUTPUTS, ())
    source, target, truth = breast_cancer_demo()
    introduction = (
        f"Real measurements of {len(source)} + {len(target)} benign tumours (Breast Cancer "
        "Wisconsin). We added three slips to the second table, the target. The column 'truth' "
        "shows them, and the detector does not see it."
    )
    print(paragraph(introduction), end="\n\n", file=screen_of(options), flush=True)
    labels = pd.MultiIndex.from_arrays([target.index, truth], names=["row", "truth"])
    check_answered(options, labels)
    params = Parameters(random_state=0, **parameters(options))
    report = fit_and_test(params, source, target.set_axis(labels), None)
    deliver(
        report, options, {"Data": "Breast Cancer Wisconsin (Diagnostic), with three added slips"}
    )
