"""Copy the pages into build/pages for MkDocs, with the notebooks and their outputs as Markdown."""

import re
import shutil
from pathlib import Path

from nbconvert import MarkdownExporter

ROOT = Path(__file__).parents[1]
PAGES = ROOT / "build" / "pages"

shutil.rmtree(PAGES, ignore_errors=True)
shutil.copytree(ROOT / "docs", PAGES / "docs")
for name in ("README.md", "CONTRIBUTING.md", "CITATION.cff", "LICENSE"):
    shutil.copy(ROOT / name, PAGES)
(PAGES / "notebooks").mkdir()
for path in (ROOT / "notebooks").glob("*.ipynb"):
    text, resources = MarkdownExporter().from_filename(str(path), {"unique_key": path.stem})
    (PAGES / "notebooks" / f"{path.stem}.md").write_text(text, encoding="utf-8")
    for name, content in resources["outputs"].items():
        (PAGES / "notebooks" / name).write_bytes(content)
for page in PAGES.rglob("*.md"):
    text = re.sub(r"\.ipynb\)", ".md)", page.read_text(encoding="utf-8"))
    page.write_text(text, encoding="utf-8")
