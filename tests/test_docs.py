"""The code in the README and the manual runs as it stands, a page at a time."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PAGES = {
    page.name: blocks
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if (blocks := re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL))
}


@pytest.mark.parametrize("page", PAGES)
def test_the_pages_own_assertions_hold(page):
    code = "\n".join(PAGES[page])
    assert "assert " in code
    exec(compile(code, page, "exec"), {"__name__": "page"})
