"""The code in the README and the manual runs as it stands, and prints what the page shows."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
BLOCK = re.compile(r"```python\n(.*?)```\n(?:\n```text\n(.*?)```)?", re.DOTALL)
PAGES = {
    page.name: blocks
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if (blocks := BLOCK.findall(page.read_text(encoding="utf-8")))
}


def words(text):
    """The digits, and which of two good kernels wins, may differ on another machine."""
    return re.sub(r"-?\d[\d.]*(e[-+]\d+)?|rbf|sigmoid", " # ", text).split()


@pytest.mark.parametrize("page", PAGES)
def test_the_pages_own_assertions_hold(page, capsys):
    assert any("assert " in code for code, _ in PAGES[page])
    names = {"__name__": "page"}
    for code, shown in PAGES[page]:
        exec(compile(code, page, "exec"), names)
        assert words(capsys.readouterr().out) == words(shown)
