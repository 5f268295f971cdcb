#!/bin/bash
# For PBS Professional and OpenPBS: qsub pbs.sh. Submit it again to go on.
# This script has not been run on PBS.
#PBS -l select=4:ncpus=32:mpiprocs=32
#PBS -l walltime=04:00:00
#PBS -j oe

cd "$PBS_O_WORKDIR" || exit
# module load openmpi    # the MPI that mpi4py was built against

# PBS gives no warning of the wall time, so the run keeps a clock of its own.
mpiexec hpc-rare run job.toml --out runs/job --set run.max_time=3h55m
