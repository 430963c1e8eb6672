"""The README and the docs: their examples run, and their links lead somewhere."""

import re
import runpy
from pathlib import Path

import pytest

import spucb
from tests.support.prompts import routing
from tests.support.shared import ROOT
from tests.support.sweeps import blocks, cli, mean, play, write

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def run_python(page):
    """Each block as a script of its own. Returns the names that each has defined."""
    scripts = (write(f"block_{n}.py", text) for n, text in enumerate(blocks(page, "python")))
    return [runpy.run_path(str(script)) for script in scripts]


@pytest.mark.parametrize(
    "page", [each for each in PAGES if blocks(each, "python")], ids=lambda page: page.stem
)
def test_the_python_blocks_run(page, store):
    assert all({"spucb", "pl"} & set(names) for names in run_python(page))


@pytest.mark.slow
def test_the_capacity_story():
    _, serving = run_python("docs/capacity.md")
    assert serving["gate"].period == 1
    write("cluster.toml", blocks("docs/capacity.md", "toml")[0])
    status, output = cli("run", "cluster.toml", "--local", "--no-mlflow", "--rho=1")
    assert status == 0 and "end is empty" in output
    assert_shows(output, blocks("docs/capacity.md", "text")[0])


@pytest.mark.slow
def test_the_routing_story():
    _, service = run_python("docs/routing.md")
    served, left = service["served"], service["gate"].remaining[0]
    assert 0 <= left < 0.1 and served.count(("code", "large")) > served.count(("chat", "large"))
    runs = play(write("routing.toml", blocks("docs/routing.md", "toml")[0]), rho=1, seeds="1-3")
    assert mean(runs, policy="adaptive") > 0.97 > mean(runs, policy="dual-descent")


@pytest.mark.slow
def test_the_readme_shows_what_the_demo_prints():
    assert_shows(cli("run", "--local", "--no-mlflow").output, blocks("README.md", "text")[0])


def assert_shows(output, table):
    """The same words. The digits may differ on another kind of CPU, but not by much."""
    number = r"\d[\d.,]*"
    pattern = r"\s+".join(
        f"({number})".join(map(re.escape, re.split(number, word))) for word in table.split()
    )
    found = re.search(pattern, output)
    assert found, output
    shown, printed = (
        [float(each.replace(",", "")) for each in numbers]
        for numbers in (re.findall(number, table), found.groups())
    )
    assert printed == pytest.approx(shown, rel=0.01, abs=0.0002)


def test_the_policy_that_learns_from_late_outcomes():
    source = next(each for each in blocks("docs/own-policies.md", "python") if "settled" in each)
    policy = f"{write('mine.py', source)}:BestForClass"
    runs = play(routing(), policies=[policy, "random"], rho=2)
    assert mean(runs, label=policy) > 0.95 > mean(runs, label="random")


def test_every_public_name_is_listed():
    page = (ROOT / "docs/python.md").read_text()
    assert not [name for name in dir(spucb) if not re.search(rf"`{name}[`(]", page)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_the_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", prose(page)):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", prose(target), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def prose(page):
    return re.sub(r"```.*?```", "", Path(page).read_text(), flags=re.S)
