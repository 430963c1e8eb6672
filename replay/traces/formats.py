"""The published traces that we know. A format is a declaration; one reader serves them all."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Download:
    url: str
    sha256: str
    terms: str


@dataclass(frozen=True)
class Format:
    name: str
    file: str  # the publisher's name for the table
    columns: str  # in the publisher's order
    text: str  # the columns that need not hold numbers
    time: str
    duration: str  # for an experiment that asks for it
    resources: dict[str, str]
    where: dict[str, str] = field(default_factory=dict)  # the reason for a drop: what is kept
    # Likewise for lines that are no requests, whatever else is asked: the column, and what is kept.
    is_a_request: dict[str, tuple[str, str]] = field(default_factory=dict)
    status: str | None = None  # a column of STATUSES, by which a file without a header is known
    wordings: dict[str, str] = field(default_factory=dict)  # patterns of users' own headers
    duration_is_real: bool = True
    estimate: str | None = None  # of its duration
    unclipped: dict[str, str] = field(default_factory=dict)  # resources before they are clipped
    wait: str | None = None  # how long a job waited
    owner: str | None = None  # who submitted it
    capacities: dict[str, str] = field(default_factory=dict)  # patterns that find them in a header
    unknown: float | None = None  # the number that stands for no value
    time_is_optional: bool = False
    may_have_more_columns: bool = False
    download: Download | None = None

    @property
    def names(self) -> list[str]:
        return self.columns.split()


STATUSES = frozenset(
    {"terminated", "running", "waiting", "failed", "ready", "cancelled", "interrupted"}
    | {"pending", "succeeded"}
)

_ALIBABA_TERMS = (
    "Alibaba offers its cluster traces for research and study. "
    "Its terms, and the papers to cite, are at github.com/alibaba/clusterdata."
)
_PLANS = {"plan_cpu <= 0": "plan_cpu > 0", "plan_mem <= 0": "plan_mem > 0"}
_TASK_WORDINGS = {"instance_num": "inst", "status": "stat", "plan_cpu": "cpu", "plan_mem": "mem"}
_MODELS = (
    "meta-llama/llama-3.1-8b-instruct",
    "mistralai/mistral-large-2512",
    "google/gemini-2.5-pro",
)

_ALL = [
    Format(
        name="alibaba-2018",
        file="batch_task.csv",
        columns="task_name instance_num job_name task_type status start_time end_time "
        "plan_cpu plan_mem",
        text="task_name job_name task_type status",
        status="status",
        wordings={"start_time": "start|begin", "end_time": "end|finish", **_TASK_WORDINGS},
        time="start_time",
        duration="end_time - start_time",
        where={"end_time <= start_time": "end_time > start_time", **_PLANS},
        resources={  # without the IF, GREATEST would take an empty plan for 0.01
            "cpu": "IF(plan_cpu IS NULL, NULL, LEAST(GREATEST(plan_cpu / 100, 0.01), 1))",
            "mem": "IF(plan_mem IS NULL, NULL, LEAST(GREATEST(plan_mem, 0.01), 1))",
        },
        unclipped={"cpu": "plan_cpu / 100", "mem": "plan_mem"},
        download=Download(
            "http://aliopentrace.oss-cn-beijing.aliyuncs.com/v2018Traces/batch_task.tar.gz",
            "7c4b32361bd1ec2083647a8f52a6854a03bc125ca5c202652316c499fbf978c6",
            _ALIBABA_TERMS,
        ),
    ),
    Format(
        name="alibaba-2017",
        file="batch_task.csv",
        columns="create_time modify_time job_id task_id instance_num status plan_cpu plan_mem",
        text="job_id task_id status",
        status="status",
        wordings={
            "create_time": "creat|start",
            "modify_time": "modif|end",
            **_TASK_WORDINGS,
            "instance_num": "instances|instancenum|instancecount",
        },
        time="create_time",
        duration="CASE WHEN status = 'Terminated' AND modify_time >= create_time "
        "THEN modify_time - create_time END",  # other tasks had not ended
        where=_PLANS,
        resources={"cpu": "plan_cpu / 100", "mem": "plan_mem * 100"},
    ),
    Format(
        name="alibaba-gpu-2020",
        file="pai_task_table.csv",
        columns="job_name task_name inst_num status start_time end_time plan_cpu plan_mem "
        "plan_gpu gpu_type",
        text="job_name task_name status gpu_type",
        status="status",
        time="start_time",
        duration="NULLIF(end_time, 0) - start_time",
        where={"start_time is 0": "start_time > 0", **_PLANS},
        resources={
            "cpu": "plan_cpu / 100",
            "mem": "plan_mem",
            "gpu": "COALESCE(plan_gpu, 0) / 100",
        },
        download=Download(
            "https://aliopentrace.oss-cn-beijing.aliyuncs.com/v2020GPUTraces/pai_task_table.tar.gz",
            "cd1d6dc3215d2a8607ccf6b6dd952b5db776df86926c73259fea7c1499ac40e5",
            _ALIBABA_TERMS,
        ),
    ),
    Format(
        name="alibaba-gpu-2023",
        file="openb_pod_list_default.csv",
        columns="name cpu_milli memory_mib num_gpu gpu_milli gpu_spec qos pod_phase "
        "creation_time deletion_time scheduled_time",
        text="name gpu_spec qos pod_phase",
        status="pod_phase",
        time="creation_time",
        duration="deletion_time - creation_time",
        time_is_optional=True,  # the publisher's multigpu files have none
        resources={
            "cpu": "cpu_milli / 1000",
            "mem": "memory_mib / 1024",
            "gpu": "num_gpu * gpu_milli / 1000",
        },
    ),
    Format(
        name="azure-llm",
        file="AzureLLMInferenceTrace_code.csv",
        columns="TIMESTAMP ContextTokens GeneratedTokens",
        text="TIMESTAMP",
        time="TIMESTAMP",
        duration="0.0002 * ContextTokens + 0.03 * GeneratedTokens",
        duration_is_real=False,
        resources={"prefill": "ContextTokens / 1000", "decode": "GeneratedTokens / 100"},
    ),
    Format(
        name="swf",  # the Standard Workload Format of the Parallel Workloads Archive
        file="workload.swf",
        columns="job submit_time wait_time run_time processors cpu_time memory_used "
        "processors_requested time_requested memory_requested status user group application "
        "queue partition preceding_job think_time",
        text="",
        unknown=-1,
        may_have_more_columns=True,
        is_a_request={
            "a part of a preempted job": ("status", "COALESCE(status, 1) NOT IN (2, 3, 4)")
        },
        time="submit_time",
        duration="run_time",
        estimate="COALESCE(time_requested, run_time)",
        wait="wait_time",
        owner='"user"',
        capacities={"processors": r"(?i)\bMaxProcs\W*?[:=][\s\"]*([1-9]\d*)"},
        resources={"processors": "COALESCE(processors, processors_requested)"},
    ),
    Format(
        name="llm-routing",
        file="test.jsonl",
        columns="source "
        + " ".join(f"arms.{model}.{what}" for model in _MODELS for what in ("reward", "cost")),
        text="source",
        time="",
        time_is_optional=True,
        duration="",
        resources={"dollars": f'"arms.{_MODELS[0]}.cost"'},
        may_have_more_columns=True,
        download=Download(
            "https://raw.githubusercontent.com/ParetoBandit/ParetoBandit/"
            "72ccbefe5cb858c95e00368e2b68de3c2b28a2ee/data_collection/rewards/test.jsonl",
            "b2f7e0e034902d254b3620770d98824cb932ad9cbecd38b9ce00345620a70665",
            "The data are from ParetoBandit: Budget-Paced Adaptive Routing for Non-Stationary LLM "
            "Serving, by Annette Taberner-Miller, under the Apache License 2.0. Their quality "
            "scores are model-labelled.",
        ),
    ),
    # Slurm's. `slurm.py` fills in the rest, from the fields that a file has.
    Format(
        name="sacct",
        file="sacct.txt",
        columns="",
        text="",
        time="Submit",
        duration="Elapsed",
        resources={},
    ),
]
FORMATS = {each.name: each for each in _ALL}
