#!/usr/bin/env bash
# A long run that checkpoints before its time limit, and requeues itself until it has finished.
#
#   sbatch jobs/coarsening.sbatch [CASE [RUN_DIRECTORY [--set KEY=VALUE]...]]
#
# In a job array, %a in an argument stands for the task's number.
#
#SBATCH --job-name=parnch
#SBATCH --ntasks=64
#SBATCH --time=24:00:00
#SBATCH --signal=USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append
set -u
[[ -z ${SLURM_ARRAY_TASK_ID:-} ]] || set -- "${@//%a/$SLURM_ARRAY_TASK_ID}"

# Load the modules that scripts/setup saw, here.
python=${PARNCH_PYTHON:-.venv/bin/python}
case=${1:-coarsening-3d-large}
out=${2:-runs/coarsening-3d-large${SLURM_ARRAY_TASK_ID:+-$SLURM_ARRAY_TASK_ID}}

# In an array, SLURM_JOB_ID can stand for all the tasks.
job=${SLURM_ARRAY_JOB_ID:-$SLURM_JOB_ID}${SLURM_ARRAY_TASK_ID:+_$SLURM_ARRAY_TASK_ID}
# squeue may fail, or answer INVALID. The signal alone then stops the job in time.
left=$(squeue --noheader --job "$job" --format %L 2>/dev/null)
[[ $left =~ ^([0-9]+-)?[0-9]+(:[0-9]+){0,2}$ ]] || left=unlimited

logged=$(grep -c '' "$out/run.log" 2>/dev/null)
# The signal gives five minutes' notice; --wall-time stops sooner if a checkpoint needs longer.
srun --mpi="${SLURM_MPI_TYPE:-pmix}" --kill-on-bad-exit "$python" -m parnch run "$case" \
    --out "$out" --wall-time "$left" "${@:3}"
status=$?

# Requeue only if this very start ran out of time: never after a failure, a STOP file or scancel.
# The log says why it stopped, and srun's status does not.
if tail -n +"$((logged + 1))" "$out/run.log" 2>/dev/null |
    grep -Eq '^[^ ]+ stopped \((wall time|SIGUSR1)\)'; then
    scontrol requeue "$job"
fi
exit "$status"
