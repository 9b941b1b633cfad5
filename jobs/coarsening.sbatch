#!/usr/bin/env bash
# A long run that checkpoints before its time limit, and requeues itself until it has finished.
#
#   sbatch jobs/coarsening.sbatch [CASE [RUN_DIRECTORY [--set KEY=VALUE]...]]
#
#SBATCH --job-name=parnch
#SBATCH --ntasks=64
#SBATCH --time=24:00:00
#SBATCH --signal=USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append
set -u

# Load the modules that scripts/setup saw, here.
python=${PARNCH_PYTHON:-.venv/bin/python}
case=${1:-coarsening-3d-large}
out=${2:-runs/coarsening-3d-large}

logged=$(grep -c '' "$out/run.log" 2>/dev/null)
# The signal gives five minutes' notice; --wall-time stops sooner if a checkpoint needs longer.
srun --mpi="${SLURM_MPI_TYPE:-pmix}" --kill-on-bad-exit "$python" -m parnch run "$case" \
    --out "$out" --wall-time "$(squeue --noheader --job "$SLURM_JOB_ID" --format %L)" "${@:3}"
status=$?

# Requeue only if this very start ran out of time: never after a failure, a STOP file or scancel.
# The log says why it stopped, and srun's status does not.
if tail -n +"$((logged + 1))" "$out/run.log" 2>/dev/null |
    grep -Eq '^[^ ]+ stopped \((wall time|SIGUSR1)\)'; then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
