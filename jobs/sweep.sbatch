#!/usr/bin/env bash
# A sweep over epsilon and seeds as a job array. Submit it again to resume whatever is unfinished.
#
#   sbatch jobs/sweep.sbatch [CASE [SWEEP_DIRECTORY [--set KEY=VALUE]...]]
#   parnch analyze runs/sweep/*
#
#SBATCH --job-name=parnch-sweep
#SBATCH --array=0-11
#SBATCH --ntasks=8
#SBATCH --time=04:00:00
#SBATCH --signal=USR1@120
#SBATCH --open-mode=append
set -u

# Load the modules that scripts/setup saw, here.
python=${PARNCH_PYTHON:-.venv/bin/python}

# Twelve tasks are four values with three seeds each.
epsilons=(0.1 0.08 0.06 0.05)
epsilon=${epsilons[SLURM_ARRAY_TASK_ID % ${#epsilons[@]}]}
seed=$((SLURM_ARRAY_TASK_ID / ${#epsilons[@]} + 1))

srun --mpi="${SLURM_MPI_TYPE:-pmix}" --kill-on-bad-exit "$python" -m parnch run \
    "${1:-coarsening-2d}" --out "${2:-runs/sweep}/epsilon$epsilon-seed$seed" \
    --set model.epsilon="$epsilon" --set initial.seed="$seed" --set time.tolerance=1e-4 "${@:3}"
