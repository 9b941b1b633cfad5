#!/usr/bin/env bash
# Strong and weak scaling, slab against pencil, from one node up to the whole allocation.
# Submit it again to measure whatever is missing. Arguments go to `parnch scaling`.
#
#   sbatch --nodes=16 jobs/scaling.sbatch [--points 512 512 512] [--out runs/scaling]
#
#SBATCH --job-name=parnch-scaling
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=64
#SBATCH --exclusive
#SBATCH --time=01:00:00
set -u

# Load the modules that scripts/setup saw, here.
python=${PARNCH_PYTHON:-.venv/bin/python}

# Doubling from one full node; or from one rank, if there is only one node.
ranks=()
count=$((SLURM_JOB_NUM_NODES > 1 ? SLURM_NTASKS_PER_NODE : 1))
for (( ; count <= SLURM_JOB_NUM_NODES * SLURM_NTASKS_PER_NODE; count *= 2)); do ranks+=("$count"); done

# --distribution=pack fills each node before the next is used.
launcher="srun --mpi=${SLURM_MPI_TYPE:-pmix} --kill-on-bad-exit --distribution=block,pack"
"$python" -m parnch scaling --ranks "${ranks[@]}" --points 512 512 512 \
    --launcher "$launcher --nodes=1-$SLURM_JOB_NUM_NODES --ntasks={ranks}" "$@"
