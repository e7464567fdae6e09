"""The code in the README and the manual runs as it stands, and prints what the page shows.

Every digit is compared, so an example must not print digits that rounding errors decide.
"""

import re
from pathlib import Path

import pytest

from tests.skipping import excuse
from tests.support import only

ROOT = Path(__file__).parent.parent
BLOCK = re.compile(r"```python\n(.*?)```\n(?:\n```text\n(.*?)```)?", re.DOTALL)
PAGES = {
    page.name: blocks
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if (blocks := BLOCK.findall(page.read_text(encoding="utf-8")))
}


@pytest.mark.parametrize("page", only(["README.md"], PAGES))
def test_a_page_prints_what_it_shows_and_its_assertions_hold(page, capsys, pytestconfig):
    assert any("assert " in code for code, _ in PAGES[page])
    names, broken = {"__name__": "page"}, []
    for code, shown in PAGES[page]:
        try:
            exec(compile(code, page, "exec"), names)
        except ImportError as error:
            if not (reason := excuse(error, pytestconfig)):
                raise
            broken.append(reason)
            capsys.readouterr()
        else:
            assert capsys.readouterr().out == shown
    if broken:
        pytest.skip(f"The other blocks pass, but {len(broken)} cannot run: {', '.join(broken)}")
