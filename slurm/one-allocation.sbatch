#!/bin/bash
# One allocation. If it ends first, the run saves itself; submit this again to go on.
#SBATCH --ntasks=32
#SBATCH --time=04:00:00
#SBATCH --signal=B:USR1@120

# module load openmpi    # the MPI that mpi4py was built against

# With exec, the warning signal reaches the ranks. MPICH needs --mpi=pmi2.
exec srun --mpi=pmix hpc-rare run job.toml --out runs/job
