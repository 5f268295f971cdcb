#!/bin/bash
# One node, with no MPI library at all. Submit this again to resume.
#SBATCH --ntasks=1
#SBATCH --cpus-per-task=16
#SBATCH --time=04:00:00
#SBATCH --signal=B:USR1@120

exec hpc-rare run job.toml --out runs/job --workers "$SLURM_CPUS_PER_TASK"
