"""Files that cannot be read, each with a way to one that can."""

import re
from pathlib import Path

SAVE = "Save it as CSV, xlsx or Parquet."
IN_R = 'In R, export its table with write.csv(table, "table.csv", row.names = FALSE).'
IN_PYTHON = 'In Python, export its table with pandas.DataFrame(table).to_csv("table.csv").'
FROM_DATABASE = "Export one of its tables as CSV."
# How each starts, what it is, and what to do.
UNREADABLE = {
    rb"%PDF": ("a PDF document", SAVE),
    rb"ARROW1|FEA1\0|\xff\xff\xff\xff..\0\0\x10\0\0\0": ("an Arrow or Feather file", SAVE),
    rb"SQLite format": ("an SQLite database", FROM_DATABASE),
    rb".{8}DUCK.\0\0\0": ("a DuckDB database", FROM_DATABASE),
    rb"\0\x01\0\0Standard (Jet|ACE) DB": ("an Access database", FROM_DATABASE),
    rb"\x80[\x02\x03][c}\]]|\x80[\x04\x05]\x95": ("a Python pickle", IN_PYTHON),
    rb"\x89HDF": ("an HDF5 file", SAVE),
    rb"CDF[\x01\x02\x05]": ("a NetCDF file", SAVE),
    rb"7z\xbc\xaf": ("a 7-Zip archive", "Unpack it first."),
    rb"Rar!\x1a": ("a RAR archive", "Unpack it first."),
    rb"RD[ABX][23]\n": ("an R data file (.rda or .RData)", f"Open it with load(). {IN_R}"),
    rb"X\n\0\0\0[\x02\x03]|B\n[\x02\x03]\0\0\0|A\n[23]\n\d{6}\n": (
        "an R object (.rds)",
        f"Open it with readRDS(). {IN_R}",
    ),
    rb"MATLAB \d\.\d MAT-file": (
        "a MATLAB file",
        'In MATLAB, export its table with writetable(table, "table.csv").',
    ),
    rb"\*\*COMPRESSED\*\*|LIB CONTROL ": (
        "a SAS file from PROC CPORT",
        "In SAS, read it with PROC CIMPORT, and give the .sas7bdat file.",
    ),
    rb"\0{12}\xc2\xea\x81\x63": (
        "a SAS catalogue, which holds no rows",
        "Give the .sas7bdat file.",
    ),
    rb".{40}ASCII SPSS PORT FILE": ("an SPSS portable file", "In SPSS, save it as .sav."),
    rb"\x1c\0{7}ENCRYPTED": ("an encrypted SPSS file", "In SPSS, save it without a password."),
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|II\*\0|MM\0\*": (
        "a picture",
        "Give the table as CSV, xlsx or Parquet.",
    ),
}
CONTROLS = bytes([*range(1, 9), *range(14, 26)])  # No text has them, but UTF-16 has their bytes.
MAX_CONTROLS = 0.02


def refuse_other_kinds(path: Path, data: bytes) -> None:
    """Raise on a file of a known kind that holds no table for us."""
    for start, (kind, cure) in UNREADABLE.items():
        if re.match(start, data, re.DOTALL):
            raise ValueError(f"{path} is {kind}. {cure}")


def binary_file(path: Path) -> ValueError:
    """Return the error for a file of an unknown kind."""
    return ValueError(
        f"{path} is a binary file of an unknown kind, or a damaged one. In the program that wrote "
        "it, export its table as CSV, xlsx or Parquet, or as a file of SAS, Stata or SPSS."
    )


def is_binary(start: bytes) -> bool:
    """Say whether the start of a file without a mark of its encoding is no text, in any of them."""
    if b"\0" in start:  # In UTF-16, every other byte of a digit or a delimiter is zero.
        fewer, more = sorted([start[::2].count(0), start[1::2].count(0)])
        if more > len(start) / 4 and fewer < more / 10:
            return False
    controls = len(start) - len(start.translate(None, b"\0" + CONTROLS))
    return controls > MAX_CONTROLS * len(start)
