#!/usr/bin/env bash
# A sweep in one job: its ranks split into groups that take the runs in turn. Submit it again to
# resume whatever is unfinished. Without arguments, it varies epsilon and the seed of the 2D case.
#
#   sbatch jobs/sweep.sbatch [CASE [SWEEP_DIRECTORY [--vary KEY=A,B | --set KEY=VALUE]...]]
#   parnch analyze runs/sweep
#
# In a job array, %a in an argument stands for the task's number.
#
#SBATCH --job-name=parnch-sweep
#SBATCH --ntasks=48
#SBATCH --time=04:00:00
#SBATCH --signal=USR1@120
#SBATCH --open-mode=append
set -u
[[ -z ${SLURM_ARRAY_TASK_ID:-} ]] || set -- "${@//%a/$SLURM_ARRAY_TASK_ID}"

# Load the modules that scripts/setup saw, here.
python=${PARNCH_PYTHON:-.venv/bin/python}

arguments=("${@:3}")
if [[ ${arguments[*]:-} != *--vary* ]]; then
    example=(--vary "model.epsilon=0.1,0.08,0.06,0.05" --vary initial.seed=1..3)
    arguments=("${example[@]}" --set time.tolerance=1e-4 "${@:3}")
fi

# In an array, SLURM_JOB_ID can stand for all the tasks.
job=${SLURM_ARRAY_JOB_ID:-$SLURM_JOB_ID}${SLURM_ARRAY_TASK_ID:+_$SLURM_ARRAY_TASK_ID}
# squeue may fail, or answer INVALID. The signal alone then stops the job in time.
left=$(squeue --noheader --job "$job" --format %L 2>/dev/null)
[[ $left =~ ^([0-9]+-)?[0-9]+(:[0-9]+){0,2}$ ]] || left=unlimited

srun --mpi="${SLURM_MPI_TYPE:-pmix}" --kill-on-bad-exit "$python" -m parnch sweep \
    "${1:-coarsening-2d}" \
    --out "${2:-runs/sweep${SLURM_ARRAY_TASK_ID:+-$SLURM_ARRAY_TASK_ID}}" --wall-time "$left" \
    "${arguments[@]}"
