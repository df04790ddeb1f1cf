"""`standda demo`: `run` on real data whose anomalies are known."""

import sys
from argparse import Namespace

import pandas as pd

import standda_jax as sd
from standda_jax.basics.text import paragraph
from standda_jax.cli.outputs import STANDARD_OUTPUT, check_outputs, deliver
from standda_jax.cli.steps import parameters, plain_warnings
from standda_jax.datasets.demo import breast_cancer_demo

LONG_TAILS = (
    "Here the malignant samples do not stand out enough to be confirmed: benign ones have long "
    "tails too, and a few malignant ones were among each model's training rows."
)


def execute(options: Namespace) -> None:
    check_outputs(options, ("output", "report"), ())
    source, target, diagnosis = breast_cancer_demo()
    introduction = (
        f"Breast Cancer Wisconsin: {target.shape[1]} measurements of cell nuclei. The source has "
        f"{len(source)} samples of fine texture, the target {len(target)} of coarse texture, "
        f"{(diagnosis == 'malignant').sum()} of them malignant. The detector sees no diagnosis."
    )
    screen = sys.stderr if STANDARD_OUTPUT in (options.output, options.report) else sys.stdout
    print(paragraph(introduction), end="\n\n", file=screen, flush=True)
    labels = pd.MultiIndex.from_arrays([target.index, diagnosis], names=["row", "diagnosis"])
    with plain_warnings():
        detector = sd.StandDA(random_state=0, **parameters(options))
        report = detector.fit_test(source, target.set_axis(labels))
    deliver(report, options, labels, [], {"Data": "Breast Cancer Wisconsin (Diagnostic)"})
    if not report.to_frame()["significant"].any():
        print(f"\n{paragraph(LONG_TAILS)}", file=screen)
