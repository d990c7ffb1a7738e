import re
from pathlib import Path

import pytest

import jaxstop as js

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
TOKEN = re.compile(r"-?\d+\.?\d*|[A-Za-z]+")
EXAMPLES = [
    pytest.param(page, id=page.name, marks=[] if page.parent == ROOT else pytest.mark.slow)
    for page in PAGES
    if "```python" in page.read_text()
]


def assert_shown(comment, output):
    """Words must agree. A number may differ in its last digit, or by four of any stated error."""
    shown, found = (TOKEN.findall(text) for text in (comment, output))
    assert len(shown) == len(found), (comment, output)
    error = float(shown[-1]) if "±" in comment else 0
    for place, (theirs, ours) in enumerate(zip(shown, found, strict=True)):
        if "." not in theirs:
            assert theirs == ours, (comment, output)
            continue
        digit = 10.0 ** -len(theirs.partition(".")[2]) if theirs[-1] != "." else 0
        allowed = 1.01 * digit + error * (4 if place == 0 else 0.3)
        assert abs(float(theirs) - float(ours)) <= allowed, (comment, output)


def test_a_comment_that_is_out_of_date_fails():
    assert_shown("4.36 ± 0.01", "4.39 ± 0.01")
    for comment, output in [("4.36", "4.38"), ("[ True]", "[False]"), ("1.0 ± 0.1", "1.0 ± 0.5")]:
        with pytest.raises(AssertionError):
            assert_shown(comment, output)


@pytest.mark.parametrize("page", EXAMPLES)
def test_examples_print_what_their_comments_show(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": __name__}
    source = "".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))
    exec(compile(source, page.name, "exec"), namespace)
    comments, outputs = re.findall(r"  # (.*)", source), capsys.readouterr().out.splitlines()
    for comment, output in zip(comments, outputs, strict=True):
        assert_shown(comment, output)
    results = [x for x in namespace.values() if isinstance(x, js.Price | js.Greeks | js.Policy)]
    assert comments and all(result.status.ok.all() for result in results)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, _, anchor in (
        link.partition("#") for link in re.findall(r"\]\(([^)]+)\)", page.read_text())
    ):
        if target.startswith("https://"):
            continue
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)$", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", x).lower().replace(" ", "-") for x in headings]
