"""The examples of the README and the docs, run from the pages' own text, and their links."""

import csv
import re
import shlex
from functools import cache
from pathlib import Path

import pytest

from stairverify.experiment import config

ROOT = Path(__file__).parents[2]
PAGES = ["README.md", *sorted(f"docs/{path.name}" for path in ROOT.glob("docs/*.md"))]
PAGES_WITH_OWN_TEST = ["docs/walkthrough.md"]


@cache
def text_of(page):
    return (ROOT / page).read_text(encoding="utf-8")


def blocks_of(page):
    """Each block's language and text, and the output that the page shows after it."""
    blocks = re.findall(r"^```(\w*)\n(.*?)^```", text_of(page), re.MULTILINE | re.DOTALL)
    for (language, code), (kind, shown) in zip(blocks, [*blocks[1:], ("", "")], strict=False):
        yield language, code, "" if kind else shown


def words(output):
    """Without times. A search may stop anywhere within its tolerance, so numbers are rough."""
    found = re.sub(r" \d+\.\d\d(?= |$)", "", output, flags=re.MULTILINE).split()
    return [float(word) if re.fullmatch(r"-?\d+\.\d+", word) else word for word in found]


@pytest.fixture
def run_page(run, examples, capsys):
    """Run a page's Python and its `stairverify` commands. Returns what the commands printed."""
    Path("examples").symlink_to(examples)

    def run_page(page):
        names, printed = {}, []
        for language, code, shown in blocks_of(page):
            if language == "python":
                exec(code, names)
                said = re.findall(r"^print\(.*  # (.*)", code, re.MULTILINE)
                assert set(said) <= set(capsys.readouterr().out.splitlines())
            for line in code.replace("\\\n", "").splitlines() if language == "sh" else ():
                if line.startswith("stairverify "):
                    # On a busy machine the default limits would change the answers.
                    patience = [] if " info " in line else ["--timeout", 60]
                    done = run("", *shlex.split(line)[1:], *patience)
                    assert done.code == 0, done.err
                    ending = words(done.out)[::-1][: len(words(shown))]
                    assert ending == pytest.approx(words(shown)[::-1], abs=2e-3)
                    printed.append(done.out)
            if language == "yaml":
                Path("page.yaml").write_text(code)
                config.load(ROOT, config.read_yaml(Path("page.yaml")))
        return printed

    return run_page


def test_the_readme(run_page):
    _, verified, checked = run_page("README.md")
    assert re.search(r"0\.02 +40 +39 +1 +0", verified)
    assert checked == "unsat\n"


def test_the_page_on_data(run_page, examples):
    assert len(run_page("docs/data.md")) == 2
    rows = list(csv.DictReader(Path("signs.csv").read_text().splitlines()))
    assert [Path(row["file"]).parent.name for row in rows] == [row["label_name"] for row in rows]
    assert all(row["predicted"] == row["label"] for row in rows)
    assert "no-entry" in Path("signs.html").read_text(encoding="utf-8")
    (start,) = (code for language, code, _ in blocks_of("docs/data.md") if language == "csv")
    assert (examples / "pumps.csv").read_text().startswith(start)


@pytest.mark.parametrize("page", sorted({*PAGES[1:]} - {"docs/data.md", *PAGES_WITH_OWN_TEST}))
def test_another_page(page, run_page):
    commands = re.findall(r"^stairverify ", text_of(page), re.MULTILINE)
    assert len(run_page(page)) == len(commands)


@pytest.mark.parametrize("page", PAGES)
def test_links_targets_and_scripts_exist(page):
    text = text_of(page)
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", text):
        linked = (ROOT / page).parent / target if target else ROOT / page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", text_of(linked), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
    for target in re.findall(r"(?:^|`)make ([a-z-]+)(?=`| +#)", text, re.MULTILINE):
        assert f"\n{target}:" in text_of("Makefile")
    for path in re.findall(r"\b(?:benchmarks|workflow|tests)/[\w/-]+\.(?:py|yaml)\b", text):
        assert (ROOT / path).exists(), path
