"""The job scripts, against a real SLURM of one node that these tests start on 127.0.0.1."""

import csv
import getpass
import json
import os
import re
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import pytest
from support import CONFIGS, QUICK, ROOT, assert_same_beam, config, launch, settings

import hpcsim

PATH = f"{os.environ['PATH']}:/usr/sbin:/sbin"
MISSING = [
    name
    for name in ("munged", "slurmctld", "slurmd", "sbatch")
    if not shutil.which(name, path=PATH)
]
pytestmark = [
    pytest.mark.validation,
    pytest.mark.skipif(bool(MISSING), reason=f"SLURM is not installed: {MISSING} are missing"),
    pytest.mark.skipif(os.geteuid() != 0, reason="slurmd must run as root to start job steps"),
]

CASE = CONFIGS / "triode_rz.toml"
AWKWARD = """it's a "b" $(touch x); `touch x` #é %j"""
CONFIGURATION = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser={user}
AuthType=auth/munge
AuthInfo=socket={home}/munge.socket,cred_expire=5
StateSaveLocation={home}/state
SlurmdSpoolDir={home}/spool
SlurmctldPidFile={home}/slurmctld.pid
SlurmdPidFile={home}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
JobAcctGatherType=jobacct_gather/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=1,batch_sched_delay=0,bf_interval=1
SlurmdParameters=config_overrides
ReturnToService=2
NodeName={host} NodeAddr=127.0.0.1 CPUs=2
PartitionName=main Nodes=ALL Default=YES State=UP
"""


def wait_for(condition, explain, seconds=150):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, explain()
        time.sleep(0.1)


class Cluster:
    def __init__(self, home):
        # Nothing may lead these tests to a real cluster, or make them part of a job on one.
        ours = {k: v for k, v in os.environ.items() if not re.match("SLURM|SBATCH|SRUN", k)}
        self.home = home
        self.environment = ours | {
            "PATH": PATH,
            "SLURM_CONF": str(home / "slurm.conf"),
            "OMPI_ALLOW_RUN_AS_ROOT": "1",
            "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
            "OMPI_MCA_mpi_yield_when_idle": "1",
        }

    def call(self, *words, **options):
        options |= {"env": self.environment, "capture_output": True, "text": True, "timeout": 120}
        return subprocess.run(list(map(str, words)), **options)

    def start(self, stack, *words):
        log = stack.enter_context((self.home / f"{words[0]}.log").open("w"))
        daemon = subprocess.Popen(words, env=self.environment, stdout=log, stderr=log)
        stack.callback(daemon.wait, 30)
        stack.callback(daemon.terminate)

    def logs(self, *folders):
        paths = [*self.home.glob("*.log"), *(p for each in folders for p in each.glob("*.out"))]
        return "\n".join(f"{path}:\n{path.read_text()[-3000:]}" for path in paths)

    def submit(self, case, folder, *words):
        words = "submit", case, "-o", folder, *settings(QUICK), *words
        process = self.call(sys.executable, "-m", "hpcsim", *words)
        assert process.returncode == 0, process.stderr
        return re.search(r"job (\d+)", process.stdout)[1]

    def finish(self, job, folder):
        """Return the job's record, and its log."""
        wait_for(lambda: not self.call("squeue", "-h").stdout, lambda: self.logs(folder))
        log = "".join(path.read_text() for path in sorted(folder.glob("slurm-*.out")))
        return self.call("scontrol", "show", "job", job).stdout, log

    def clear(self):
        self.call("scancel", "--user", getpass.getuser())
        wait_for(lambda: not self.call("squeue", "-h").stdout, self.logs, 60)


@pytest.fixture(scope="module")
def daemons(world):
    with ExitStack() as stack:
        home = Path(stack.enter_context(tempfile.TemporaryDirectory()))  # A socket's path is short.
        home.chmod(0o755)
        with (
            socket.create_server(("127.0.0.1", 0)) as one,
            socket.create_server(("127.0.0.1", 0)) as two,
        ):
            ports = one.getsockname()[1], two.getsockname()[1]
        host, cluster = socket.gethostname().partition(".")[0], Cluster(home)
        text = CONFIGURATION.format(host=host, ports=ports, user=getpass.getuser(), home=home)
        (home / "slurm.conf").write_text(text)
        (home / "munge.key").touch(0o600)
        (home / "munge.key").write_bytes(os.urandom(128))

        files = [f"--{name}-file={home}/munge.{name}" for name in ("key", "pid", "seed")]
        cluster.start(stack, "munged", "--foreground", f"--socket={home}/munge.socket", *files)
        wait_for((home / "munge.socket").exists, cluster.logs, 20)
        cluster.start(stack, "slurmctld", "-D")
        cluster.start(stack, "slurmd", "-D")
        wait_for(lambda: cluster.call("sinfo", "-ho", "%t").stdout == "idle\n", cluster.logs, 40)
        yield cluster


@pytest.fixture
def cluster(daemons):
    yield daemons
    daemons.clear()


@pytest.fixture(scope="module")
def wanted(tmp_path_factory):
    case = hpcsim.load_case(config("triode_rz"), QUICK)
    return hpcsim.run(case, tmp_path_factory.mktemp("wanted"))["planes"]["exit"]["protons"]


def summary_in(folder):
    return json.loads((folder / "summary.json").read_text())


@pytest.mark.parametrize("launcher", ["mpirun --oversubscribe", "srun --mpi=pmix"])
def test_a_signalled_job_requeues_itself_and_resumes(launcher, cluster, wanted, tmp_path):
    folder = tmp_path / AWKWARD
    slow = "--set", "solver={mixing='relaxation', relaxation=0.1, coarse_levels=0}"
    named = "--job-name", AWKWARD, "--set", f"title={AWKWARD}"
    job = cluster.submit(CASE, folder, "-n", 2, "--launcher", launcher, *slow, *named)
    log = folder / f"slurm-{job}.out"
    wait_for(lambda: log.exists() and "round   1" in log.read_text(), lambda: cluster.logs(folder))
    cluster.call("scancel", "--batch", "--signal=USR1", job)  # As SLURM does before the limit.
    record, text = cluster.finish(job, folder)

    assert "JobState=COMPLETED" in record, text
    assert "Restarts=1" in record
    assert f"JobName={AWKWARD}" in record
    assert "stopped by SIGUSR1" in text
    summary = summary_in(folder)
    assert (summary["converged"], summary["ranks"], summary["title"]) == (True, 2, AWKWARD)
    assert len(re.findall(r"^round ", text, re.MULTILINE)) == summary["rounds"]  # None twice.
    assert 0 < summary["resumed_after"] < summary["rounds"]
    assert_same_beam(summary["planes"]["exit"]["protons"], wanted, tolerance=0.01)
    assert not list(tmp_path.rglob("x"))


def test_a_cancelled_job_leaves_a_checkpoint_and_stays_cancelled(cluster, tmp_path):
    endless = "--set", "solver={tolerance=1e-12, max_rounds=100000}"
    job = cluster.submit(CASE, tmp_path, "-n", 2, "--launcher", "srun --mpi=pmix", *endless)
    log = tmp_path / f"slurm-{job}.out"
    wait_for(
        lambda: log.exists() and "round   1" in log.read_text(), lambda: cluster.logs(tmp_path)
    )
    cluster.call("scancel", job)
    record, text = cluster.finish(job, tmp_path)
    assert "JobState=CANCELLED" in record
    assert "Restarts=0" in record
    assert (tmp_path / "checkpoint.h5").exists(), text


def test_srun_without_its_plugin_is_refused(cluster, tmp_path):
    words = sys.executable, "-m", "hpcsim", "run", CASE, "-o", tmp_path / "out"
    process = cluster.call("srun", "--mpi=none", "-n", 2, *words)
    assert process.returncode != 0
    assert "PMI" in process.stderr.upper()  # Open MPI may refuse before hpcsim can.
    assert not (tmp_path / "out").exists()


def test_a_scan_as_an_array(cluster, wanted, tmp_path):
    vary = "--vary", "beam.protons.current_density=900:1200 A/m^2:4"
    job = cluster.submit(CASE, tmp_path, *vary, "--array", 2, "--launcher", "srun --mpi=pmix")
    record, text = cluster.finish(job, tmp_path)
    assert record.count("JobState=COMPLETED") == 2, text
    rows = list(csv.DictReader((tmp_path / "scan.csv").read_text().splitlines()))
    assert [row["status"] for row in rows] == ["converged"] * 4
    assert_same_beam(
        {
            key: float(rows[3][f"planes.exit.protons.{key}"])
            for key in ("current", "x_rms", "xp_rms", "emittance_n_x")
        },
        wanted,
    )
    assert (tmp_path / "scan.png").exists()


@pytest.mark.parametrize(
    ("series", "launcher"), [("strong", "srun --mpi=pmix"), ("weak", "mpirun --oversubscribe")]
)
def test_a_scaling_job(series, launcher, cluster, tmp_path):
    tmp_path /= "back\\slash %j"
    job = cluster.submit(CASE, tmp_path, "--scaling", series, "-n", 2, "--launcher", launcher)
    record, text = cluster.finish(job, tmp_path)
    assert "JobState=COMPLETED" in record, text
    assert "efficiency" in text
    assert [summary_in(tmp_path / f"{series}-000{n}")["ranks"] for n in (1, 2)] == [1, 2]


def test_the_script_runs_as_it_is_shipped(cluster, wanted, tmp_path):
    command = tmp_path / "hpcsim"
    command.write_text(f'#!/bin/sh\nexec "{sys.executable}" -m hpcsim "$@"\n')
    command.chmod(0o755)
    exports = f"--export=ALL,PATH={tmp_path}:{PATH}"
    words = ROOT / "slurm/run.sbatch", CASE, "out", *settings(QUICK)
    job = cluster.call("sbatch", "--parsable", "-n", 2, exports, *words, cwd=tmp_path).stdout
    record, text = cluster.finish(job.strip(), tmp_path)
    assert "JobState=COMPLETED" in record, text
    assert_same_beam(summary_in(tmp_path / "out")["planes"]["exit"]["protons"], wanted)


def test_what_sbatch_refuses_is_reported(cluster, tmp_path):
    words = "submit", CASE, "-o", tmp_path, "--partition", "none"
    process = launch("-m", "hpcsim", *words, env=cluster.environment)
    assert process.returncode == 1
    assert "nvalid partition" in process.stderr
