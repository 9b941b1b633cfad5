"""The scripts in jobs/, with stand-ins for SLURM's commands. scripts/test-slurm has real ones."""

import os

import pytest

from support import ROOT, finish, started

STAND_INS = {
    "squeue": 'echo "$@" >squeue.said; printf "$ANSWER"',
    "scontrol": 'echo "$@" >scontrol.said',
    "srun": 'echo "$@" >srun.said; mkdir -p r7; echo "now stopped (SIGUSR1)" >r7/run.log',
}


def submit(folder, script, env):
    """What each command was given."""
    for name, line in STAND_INS.items():
        (folder / name).write_text(f"#!/bin/sh\n{line}\n")
        (folder / name).chmod(0o755)
    env |= {"PATH": f"{folder}:{os.environ['PATH']}", "SLURM_JOB_ID": "40"}
    with started(["bash", ROOT / "jobs" / script, "case", "r%a"], folder, env) as process:
        assert finish(process) == (0, "", "")
    return {file.stem: file.read_text().strip() for file in folder.glob("*.said")}


@pytest.mark.parametrize("script", ["coarsening.sbatch", "sweep.sbatch"])
@pytest.mark.parametrize("answer", ["1-02:03:04", "5:00", "", "INVALID", "5:00\\n6:00"])
def test_only_a_time_is_taken_from_squeue(tmp_path, script, answer):
    meant = answer if answer in ("1-02:03:04", "5:00") else "unlimited"
    assert f"--wall-time {meant}" in submit(tmp_path, script, {"ANSWER": answer})["srun"]


def test_a_task_of_an_array_asks_for_itself_and_requeues_itself_alone(tmp_path):
    array = {"SLURM_ARRAY_JOB_ID": "40", "SLURM_ARRAY_TASK_ID": "7", "ANSWER": "5:00"}
    said = submit(tmp_path, "coarsening.sbatch", array)
    assert "--job 40_7 " in said["squeue"]
    assert "--out r7 " in said["srun"]
    assert said["scontrol"] == "requeue 40_7"


def test_set_up_falls_back_to_a_serial_h5py(tmp_path):
    text = (ROOT / "scripts/setup").read_text()
    function = text[text.index("build_h5py() {") : text.index("is_ready && exit 0")]
    stand_ins = 'say() { echo "$*"; }; pip() { echo pip "$@"; }; parallel_hdf5() { echo A=1; }'
    script = f"set -euo pipefail; venv=absent mpicc=cc; {stand_ins}\n{function}\nbuild_h5py"
    with started(["bash", "-c", script], tmp_path) as process:
        status, output, _ = finish(process)
    assert (status, output.splitlines()[-1]) == (0, "pip install h5py")
    assert "cannot be built with this HDF5" in output
