"""The sentence for each `Note`. `{columns}` and `{labels}` stand for lists of names."""

from collections.abc import Iterable
from typing import Any, NamedTuple

from standda_jax.basics.advice import python_only, setting, settings
from standda_jax.basics.text import listed
from standda_jax.diagnostics.note import Note
from standda_jax.report.screening import screening_words

SENTENCES = {
    "text": "{text}",
    # Why a test runs.
    "asked": "The {test!r} test was asked for.",
    "by default": "The 'student' test was chosen, since no option asks for another.",
    "for need": "The 'student' test was chosen, since only it takes {need}.",
    "for option": "The 'l1' test was chosen, since 'student' lacks the option {option}.",
    "single rows": "Single rows always get the 'student' test.",
    # What speaks against Gaussian rows.
    "coarse": "Columns that take few values, or often the same one: {columns}.",
    "skewed": "Skewed columns: {columns}.",
    "heavy-tailed": "Heavy-tailed columns: {columns}.",
    "wild": "Columns with wild values: {columns}.",
    "spread too far": "Too many rows lie far out, or close to the center.",
    "covariance from few": "The covariance comes from only {rows} rows.",
    "too few to check": "{rows} target rows are too few to check their distribution.",
    # The tables.
    "dropped": "Dropped {count} of {rows} rows of the {table} for missing values: {labels}.",
    "empty": "Dropped {count} of {rows} rows of the {table} for having no value at all: {labels}.",
    "gaps": "Cells are missing: {counts}. Each row is judged on the cells that it has, which "
    "assumes that a cell is not missing because of its value.",
    "merged": "These different spellings in {columns} were taken as one category: {labels}. "
    "Rename one if they are not.",
    "unused": "Left out columns with too few values in the target to learn from: {columns}.",
    "constant": "These columns are constant in the target's training rows, or in all but one: "
    "{columns}. A row with another value there is likely to be significant.",
    "wide": "With {width} columns and only {rows} target rows, little can be learnt of how the "
    "columns go together.",
    "taken for embedding": "The rows were taken for embeddings, since their many columns are only "
    "numbered and seem to share one unit. If they are measurements, use {setting}.",
    "rules": "Some columns follow from one another: {columns}. Each row that has their cells is "
    "checked against {rules}, up to the rounding that the table shows.",
    "too wide for rules": "Exact rules such as totals were not looked for, since the table has "
    "more than {most} columns. To check one, test its columns by themselves.",
    "too short for rules": "Exact rules such as totals were not looked for. That takes {each} "
    "complete training rows for each column, and at least {least}.",
    "gaps hide rules": "Exact rules such as totals were not looked for in {columns}, which leave "
    "too few rows complete. That takes {each} for each column, and at least {least}.",
    "clusters": "The values of {columns} lie in two separate clusters, and a value between them is "
    "not flagged. If a column says which cluster a row belongs to, give it as a context. If the "
    "smaller cluster is faults, allow for them with {setting}.",
    "angle": "{columns} looks like an angle that passes 360, so that ordinary values just past 0 "
    "may stand out. Replace it by two columns, its sine and its cosine.",
    "log": "The target's rows depend on their neighbours, as in a log over time: see {columns}. "
    "The p-values assume independent rows, so here they may be too small, and one event may give "
    "a whole run of flags. Keep only rows that lie far apart.",
    "sequence": "The target's rows follow their neighbours, as the frames of a film do. The "
    "p-values assume independent rows, so here they may be too small. Keep only rows that lie far "
    "apart.",
    "stretch": "A long stretch of the target, from about row {first} to {last}, is in another "
    "state than the rest: see {columns}. A fit takes so many rows for normal ones. If they are a "
    "fault in a log, fit on a healthy period and test the rest. If they are a kind of their own, "
    "give that as a context.",
    # Visits. Only a detector that an earlier release has saved holds the first note.
    "subjects": "{columns} seems to number the rows' subjects, but is tested as a measurement. If "
    "it does, fit again with it as the subject.",
    "repeated visits": "The rows look like repeated visits of the subjects in {columns}, but are "
    "tested as independent rows, so their p-values may be too small. To judge each value by its "
    "subject's other visits, add: {roles}",
    "long table": "This looks like a long table, in which {columns} says what each line has "
    "measured. All its tests are now taken for one. To give each its own column, add: {roles}",
    "no subject": "Rows of the {table} that lack a subject or a time are compared with other "
    "subjects only. That holds for {count:,}: {labels}.",
    "order of times": "The names in {columns} were put in the order that the rows give them: "
    "{labels}.",
    "at several sites": "Some subjects' names occur at several sites, and count as another subject "
    "at each: {labels}.",
    "compared": "Each value is judged by its subject's other visits, and each subject's first "
    "values by those of the other subjects.",
    "constant within": "These columns do not change within a subject, so a visit that differs gets "
    "a query: {columns}.",
    "few visits": "Too few subjects have several values of {columns}, so those are only compared "
    "with other subjects'.",
    "no visits": "Too few rows have other visits of their subject, so the subjects are only "
    "compared with one another. Check that {columns} names the subjects.",
    "few subjects": "There are too few subjects, or their first values are too alike, to compare "
    "them with one another. So one who is unusual at every visit goes unnoticed.",
    "not compared": "Some rows were not tested, since the detector has learnt nothing to compare "
    "them with. Give their subjects' other visits too, or fit on more subjects: {labels}.",
    "subjects moved": "The subjects' first values of {columns} differ as a whole from those of "
    "training. Check for another unit or a drift, and give each subject's earlier visits too.",
    "other steps": "Visits usually lie {now:.3g} apart in {columns}, and lay {before:.3g} apart in "
    "training. Check that the times have the same unit.",
    "training visits": "{seen} of the tested rows were also training rows. They serve to judge "
    "their subjects' new visits, but their own p-values may be too large.",
    # Screening.
    "screened limit": "{values} of {columns} in the {table} {lie} outside the limits.{fate}",
    "screened code": "{values} of {columns} in the {table} {lie} apart from the others, and {look} "
    "like a code for missing values: {codes}.{fate} {declare}",
    "screened sign": "{values} of {columns} in the {table} are negative, and would fit the others "
    "without their sign.{fate}",
    "screened unit": "{values} of {columns} in the {table} lie apart, and would fit the others "
    "{converted}.{fate}",
    "screened swapped": "{values} of {columns} in the {table} seem to be swapped with those of "
    "another column.{fate}",
    "screened apart": "{values} of {columns} in the {table} lie apart from the others. No code, "
    "sign or unit explains that, so they are tested as they are, and may hide one another. If they "
    "are faults, set limits for the column, or allow for them with {setting}.",
    # The fit.
    "rough covariance": "The covariance comes from fewer than {rows} target rows but is treated as "
    "exact, so p-values tend to be too small. Use more target rows or the 'chi' test, or give the "
    "covariance.",
    "unlike source": "The source is unlike the target: its columns go together in another way. A "
    "target this small leans on its source, so the p-values may be too small. Check that both "
    "tables measure the same things, or test the target without a source.",
    "many anomalies": "More than {allowed:.0%} of the target's rows lie far out, which is more "
    "than the fit allows for. If they are faults, they hide one another: raise that share, as in "
    "{setting}.",
    "scaling kept": "The detector was fitted for the {fitted!r} test, so the {test!r} test runs "
    "with that fit's networks and its scaling, {scaling!r}. Fit it again to get what a new "
    "detector with this test would give.",
    "extractor collapsed": "The extractor has collapsed: its features keep {kept:.0%} of the "
    "variation in the rows, so anomalies may go unflagged. Try {setting}, or fewer columns.",
    "autoencoder collapsed": "The autoencoder has collapsed: it returns nearly the same output for "
    "every row, so a score is only a distance from one point. Try {setting}, or another seed.",
    # A tested batch.
    "training rows": "{seen} of the {rows} tested target rows are also training rows. Unless they "
    "are equal by chance, that voids the p-values. Test new rows, or use fit_test, which tests "
    "each row with a model that never saw it.",
    "calibration rows": "{seen} of the {rows} calibration rows are also training rows or tested "
    "rows. Unless they are equal by chance, that voids the p-values.",
    "shift": "These columns of the {table} differ as a whole from the training rows: {columns}. "
    "Most values of {worst!r} lie from {now[0]:.4g} to {now[1]:.4g}, and lay from {before[0]:.4g} "
    "to {before[1]:.4g} in training. Check for another unit or a drift: the p-values take normal "
    "rows to be like the training rows.",
    "embeddings moved": "{count:,} of these {rows:,} rows are flagged. Unless most of them are "
    "anomalies, check that they come from the same network and the same preparation as the "
    "training rows.",
    "changed sites": "These sites differ as a whole from the training rows, in {columns}: "
    "{labels}. Their rows are judged by the training values, so many may be significant. Check for "
    "another unit or a drift, and fit again if the change is right.",
    "changed site": "This site differs as a whole from the training rows, in {columns}. Its rows "
    "are judged by the training values, so many may be significant.",
    "tied": "{count} target rows tie for a score at the cut, as a stuck sensor's do. They do not "
    "all fit above it, so they are not flagged, nor is any row that scores lower: {labels}. Look "
    "at them, then leave them out or raise the contamination.",
    "stuck": "{count} target rows are equal, as a stuck sensor's are, and lie outside the range of "
    "all others: {labels}. So many equal rows pass for normal ones, so look at them yourself.",
    "unseen": "The target's training rows had none of these categories of {columns}: {labels}. "
    "Their rows are compared with all others, and with a wide margin, so only a gross fault stands "
    "out there.",
    "unseen sites": "Training had no row of these sites: {labels}. Their rows are compared with "
    "those of all sites, with a margin for how much sites differ.",
}
# What stands for `{setting}`, and further advice that only a Python program can follow.
SETTINGS = {
    "screened apart": ("training_anomalies", 0.2),
    "taken for embedding": ("scaling", "normal-scores"),
    "clusters": ("training_anomalies", 0.2),
    "many anomalies": ("training_anomalies", 0.15),
    "extractor collapsed": ("scaling", "domain"),
    "autoencoder collapsed": ("scaling", "domain"),
}
IN_PYTHON = {
    "extractor collapsed": "raise decoder_weight, lower extractor_rate, or widen extractor_widths",
    "autoencoder collapsed": "use init='data', lower autoencoder_rate, or widen the narrowest of "
    "autoencoder_widths",
}
# These only say what was done, and cast no doubt on the results.
REMARKS = {"gaps", "rules", "too wide for rules", "unseen sites", "screened limit"}
REMARKS |= {"order of times", "at several sites", "few visits", "few subjects", "training visits"}
# These apply to any small table, so they stand with what is said about the fit.
ABOUT_THE_FIT = {"too short for rules", "gaps hide rules", "compared", "constant within"}
ABOUT_THE_FIT |= {"wide", "too wide for rules", "taken for embedding"}
# These name or count rows or sites, or are text that may.
PARTICULAR = {"text", "dropped", "empty", "gaps", "merged", "stretch", "tied", "stuck", "unseen"}
PARTICULAR |= {"unseen sites", "changed sites", "changed site"}
PARTICULAR |= {"no subject", "at several sites", "not compared", "training visits"}
PARTICULAR |= {code for code in SENTENCES if code.startswith("screened")}


class Message(NamedTuple):
    """A note as it is shown."""

    text: str
    is_remark: bool = False  # It only says what was done to the tables.
    is_general: bool = False  # It names no row and no site.
    site: str | None = None  # if it is for that site's page alone

    def as_note(self) -> Note:
        """Keep the wording."""
        return Note("text", (), self._asdict())


def messages_of(notes: Iterable[Note]) -> list[Message]:
    """Word the notes, each once."""
    messages = (
        Message(
            worded(x),
            x.facts.get("is_remark", x.code in REMARKS),
            x.facts.get("is_general", x.code not in PARTICULAR),
            x.facts.get("site"),
        )
        for x in notes
    )
    return list(dict.fromkeys(messages))


def worded(note: Note) -> str:
    """Return the note as a sentence or two."""
    facts: dict[str, Any] = note.facts | {"columns": listed(note.columns)}
    if "labels" in facts:
        facts["labels"] = listed(facts["labels"])
    if "counts" in facts:
        counts = (f"{gaps:,} of the {name}'s {cells:,}" for name, gaps, cells in facts["counts"])
        facts["counts"] = ", and ".join(counts)
    if note.code.startswith("screened"):
        facts |= screening_words(note.facts)
    if "roles" in facts:
        facts["roles"] = settings(facts["roles"])
    if note.code in SETTINGS:
        facts["setting"] = setting(*SETTINGS[note.code])
    return SENTENCES[note.code].format(**facts) + python_only(IN_PYTHON.get(note.code, ""))
