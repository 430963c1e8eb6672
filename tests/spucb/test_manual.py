"""The README and the docs: their examples run, and their links lead somewhere."""

import re
import runpy
import shlex
import subprocess
from pathlib import Path

import pytest

import spucb
from policies.base import Moment
from tests.support.prompts import as_published, prompts, routing
from tests.support.shared import ROOT
from tests.support.sweeps import blocks, cli, documented, mean, play, write

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def run_python(text, number=0):
    """As a script, under the name in its first line if it has one. Returns what it has defined."""
    named = re.match(r"# (\w+\.py)\n", text)
    return runpy.run_path(str(write(named[1] if named else f"block_{number}.py", text)))


@pytest.fixture
def offline(monkeypatch):
    """Downloads are synthetic files, and no UI is served. Other tests do both against servers."""

    def fetch(url, sha256, target, progress):
        if "jsonl" in url:
            write(target, as_published(prompts(count=100)))
        else:
            target.parent.mkdir(parents=True)
            spucb.write_synthetic_trace(target, 7000)

    monkeypatch.setenv("SPUCB_CACHE", str(Path("cache").absolute()))
    monkeypatch.setattr("replay.traces.fetch.fetch", fetch)
    monkeypatch.setattr("cluster.tracking.ui.serve", lambda *_, **__: None)
    monkeypatch.setattr("cluster.tracking.ui.check_free", lambda port: None)


def run_command(words):
    """Ours run in this process, on small files. test_cluster.py has the same on Ray's nodes."""
    if words[0] == "make":
        return subprocess.check_output(["make", "--dry-run", "-C", ROOT, words[1]], text=True)
    if "sacct" in words:  # whose fields must be those that we can read
        fields = next(word for word in words if word.startswith("--format=")).partition("=")[2]
        return str(write(words[-1], as_sacct_prints(fields.split(","))))
    if "spucb" not in words:
        return subprocess.check_output([*words, "--help"], text=True)
    line = shlex.join(words[words.index("spucb") + 1 :])
    arguments = shlex.split(line.replace("--address auto", "").replace("/data/", ""))
    if "batch_task.csv" in arguments and not Path("batch_task.csv").exists():
        spucb.write_synthetic_trace("batch_task.csv", 7000)
        documented("Planner").replace("mine.py")
    if arguments[0] == "run":
        arguments += ["--local", *["--seeds=1-2"] * (arguments[1] in ("alibaba", "llm-routing"))]
    status, output = cli(*arguments)
    assert status == 0, output
    return output


def as_sacct_prints(fields):
    cells = {"User": "a", "Account": "b", "Elapsed": "00:30:00", "Timelimit": "01:00:00"}
    lines = ["|".join(fields)]
    for day in range(1, 29):
        times = {"Submit": "09:00", "Start": "09:30", "End": "10:00"}
        own = {name: f"2024-02-{day:02}T{time}:00" for name, time in times.items()}
        own |= cells | {"JobID": str(day), "AllocTRES": f"cpu={day},mem=4G,gres/gpu=1"}
        lines.append("|".join(own[name] for name in fields))
    return "\n".join(lines) + "\n"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_every_block_runs_in_order_and_prints_what_is_shown(page, store, offline):
    output = ""
    for number, (kind, text) in enumerate(
        re.findall(r"```(\w+)\n(.*?)```", page.read_text(), re.S)
    ):
        if kind == "python":
            assert {"spucb", "pl"} & set(run_python(text, number))
        elif kind == "sh":
            lines = text.replace("\\\n", " ").splitlines()
            output = "".join(run_command(shlex.split(line, comments=True)) for line in lines)
        elif kind == "text" and page.name != "README.md":
            assert_shows(output, text)


@pytest.mark.slow
def test_the_gateway_serves_through_its_outage_and_goes_on_after_a_restart():
    text = blocks("docs/routing.md", "python")[1]
    service = run_python(text)
    served, left = service["served"], service["gate"].remaining[0]
    assert 0 <= left < 0.1 and served.count(("code", "large")) > served.count(("chat", "large"))
    assert sum(model == "refused" for _, model in served) < 200
    assert ("code", "large") not in served[1000:2000] and ("code", "large") in served[2000:]
    assert 0 <= run_python(text)["gate"].remaining[0] <= left


def test_what_a_policy_is_said_to_see_exists():
    page = (ROOT / "docs/own-policies.md").read_text()
    run = spucb.Controller("adaptive", 1, [1], 1)._run.view
    views = page.partition("## What a policy sees")[2].partition("A capacity is")[0]
    own = {"RunView", "admit", "max_samples", "rewards", "consumptions"}
    assert all(hasattr(run, name) for name in set(re.findall(r"`(\w+)`", views)) - own)
    (moment,) = re.findall("Here `run` has only (.*)", page)
    assert set(re.findall(r"`(\w+)`", moment)) == set(Moment._fields)
    for kind in (spucb.Plan, spucb.SaddleProblem):
        (signature,) = re.findall(rf"`{kind.__name__}\((.*?)\)`", page)
        assert tuple(re.findall(r"(?:^|, )(\w+)", signature)) == kind._fields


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
