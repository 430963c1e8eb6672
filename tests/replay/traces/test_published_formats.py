import re

import pytest

from tests.support.shared import ROOT, shared
from tests.support.sweeps import cli, mean, play, write

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("file", "format", "rows"),
    [
        ("alibaba-2018-batch_task.csv", "alibaba-2018", "55,874 read, 54,819 kept"),
        ("alibaba-2018-resaved-by-pandas.csv", "alibaba-2018", "2,000 read"),
        ("alibaba-2017-batch_task.csv", "alibaba-2017", "80,553 read"),
        (
            "alibaba-gpu-2023-openb_pod_list_default.csv",
            "alibaba-gpu-2023",
            "8,152 read, 8,152 kept",
        ),
        ("azure-llm-2023-code.csv", "azure-llm", "8,819 read, 8,819 kept"),
    ],
)
def test_a_real_sample_inspects_and_replays(file, format, rows):
    trace = write("batch_task.csv", shared(f"traces/{file}").read_bytes())
    status, output = cli("inspect", trace)
    assert status == 0 and f"({format})" in output and rows in output
    runs = play(format.removesuffix("-2018"), trace, seeds=1, horizon=1500)
    assert (
        mean(runs, policy="adaptive") > mean(runs, policy="random")
        and runs["cr_hindsight"].max() <= 1
    )


@pytest.mark.parametrize(
    ("format", "text", "kept"),
    [
        ("alibaba-2017", "-5,9,3,4,7,Terminated,50,0.007\n6,0,3,5,1,Waiting,,\n", 1),
        (
            "alibaba-gpu-2020",
            "j,w,1.0,Failed,9.0,,600.0,29.3,,\nj,w,2.0,Running,8.0,,50.0,2.0,25.0,T4\nj,w,1.0,Waiting,0.0,,1,1,1,T4\n",
            2,
        ),
        ("alibaba-gpu-2023", "name,cpu_milli,memory_mib,num_gpu,gpu_milli\na,1000,1024,1,500\n", 1),
        ("azure-llm", "2023-11-16 18:17:03.9799600,4808,10\n", 1),
    ],
)
def test_synthetic_rows_in_the_publishers_own_layout(format, text, kept):
    assert f"({format})" in cli("inspect", write("t.csv", text)).output
    assert play(format, "t.csv", horizon="all", seeds=1)["horizon"][0] == kept


def test_the_example_experiment_gives_the_same_ratio_in_other_units():
    text = re.search(r"```toml\n(.*?)```", (ROOT / "docs/experiments.md").read_text(), re.S)[1]
    scaled = text.replace("ContextTokens / 1000.0", "ContextTokens / 1000.0 * 1e9").replace(
        "noise = 0.1", "noise = 1e-7"
    )
    scaled = re.sub(
        r'reward = "(.*?)prefill(.*?)"', r'reward = "1e-6 * (\1prefill / 1e9\2)"', scaled
    )
    trace = shared("traces/azure-llm-2023-code.csv")
    plain, other = (play(write("e.toml", each), trace, seeds="1-6") for each in (text, scaled))
    assert mean(other, "reward") < 1e-5 * mean(plain, "reward")
    for policy, noise in (("adaptive", 1e-4), ("sp-ucb-olp", 0.01)):
        assert mean(other, policy=policy) == pytest.approx(mean(plain, policy=policy), abs=noise)
