"""The library's advice, in terms of the command."""

import re

from standda_jax.cli.flags import PARAMETERS

SETTING = re.compile(rf"\b({'|'.join(PARAMETERS)}|random_state)=(?:'([\w-]+)'|([\d.]*\d))")
# The library gives advice that no flag can follow in a last sentence that starts so.
FOR_PYTHON = re.compile(r" In Python, .*")


def with_flags(text: str) -> str:
    """Spell `scaling='domain'` as `--scaling domain`, and drop what only Python can do."""

    def as_flag(found: re.Match[str]) -> str:
        name = "seed" if found[1] == "random_state" else found[1].replace("_", "-")
        return f"--{name} {found[2] or found[3]}"

    return SETTING.sub(as_flag, FOR_PYTHON.sub("", text))
