"""The progress bar."""

import sys

from tqdm import tqdm

BAR_FORMAT = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}, {remaining} left"


def progress_bar(label: str, shown: bool, total: float = 1.0, delay: float = 0.0) -> tqdm:
    """Return a bar on standard error, which appears after `delay` seconds and leaves no trace."""
    return tqdm(
        desc=label,
        # A sum of shares may round to a little over one, which tqdm warns of.
        total=total * (1 + 1e-9),
        delay=delay,
        bar_format=BAR_FORMAT,
        leave=False,
        disable=not shown,
        # A log keeps every update.
        mininterval=0.1 if sys.stderr.isatty() else 2.0,
    )
