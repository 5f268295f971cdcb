#!/bin/bash
# For LSF: bsub < lsf.sh. It is requeued on status 75, which means "stopped, resumable".
# This script has not been run on LSF.
#BSUB -n 128
#BSUB -W 4:00
#BSUB -Q 75
#BSUB -o lsf-%J.out

# module load openmpi    # the MPI that mpi4py was built against

# At the limit LSF sends USR2, which saves the run too, but a launcher may die of it first.
# Do not set run.max_calls here: it also ends with 75, and the job would requeue for ever.
mpiexec hpc-rare run job.toml --out runs/job --set run.max_time=3h55m
