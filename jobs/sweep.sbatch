#!/usr/bin/env bash
# A sweep in one job: its ranks split into groups that take the runs in turn. Submit it again to
# resume whatever is unfinished. Without arguments, it varies epsilon and the seed of the 2D case.
#
#   sbatch jobs/sweep.sbatch [CASE [SWEEP_DIRECTORY [--vary KEY=A,B | --set KEY=VALUE]...]]
#   parnch analyze runs/sweep
#
#SBATCH --job-name=parnch-sweep
#SBATCH --ntasks=48
#SBATCH --time=04:00:00
#SBATCH --signal=USR1@120
#SBATCH --open-mode=append
set -u

# Load the modules that scripts/setup saw, here.
python=${PARNCH_PYTHON:-.venv/bin/python}

arguments=("${@:3}")
if [[ ${arguments[*]:-} != *--vary* ]]; then
    example=(--vary "model.epsilon=0.1,0.08,0.06,0.05" --vary initial.seed=1..3)
    arguments=("${example[@]}" --set time.tolerance=1e-4 "${@:3}")
fi

srun --mpi="${SLURM_MPI_TYPE:-pmix}" --kill-on-bad-exit "$python" -m parnch sweep \
    "${1:-coarsening-2d}" \
    --out "${2:-runs/sweep}" --wall-time "$(squeue --noheader --job "$SLURM_JOB_ID" --format %L)" \
    "${arguments[@]}"
