"""Write the pages. `make docs` runs this."""

from pathlib import Path

from scripts.reference import commands, configuration

DOCS = Path(__file__).resolve().parents[2] / "docs"
PAGES = {DOCS / "configuration.md": configuration.page, DOCS / "commands.md": commands.page}

if __name__ == "__main__":
    for path, page in PAGES.items():
        path.write_text(page(), encoding="utf-8")
