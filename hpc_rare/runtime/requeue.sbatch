#!/bin/bash
@directives@
#SBATCH --requeue
#SBATCH --open-mode=append

# Runs hpc-rare, and requeues itself when it runs out of time, is pre-empted, or loses a rank.
out=@out@
most_requeues=@requeues@
job=${SLURM_ARRAY_TASK_ID:+${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID}
job=${job:-$SLURM_JOB_ID}

# Without this, srun lets the other ranks wait for a dead one until the time limit.
export SLURM_KILL_BAD_EXIT=1

# Every rank is to see all the job's GPUs on its node. The workers divide them among themselves.
launcher=@launcher@
gpus=$((${SLURM_NTASKS:-0} * ${SLURM_GPUS_PER_TASK:-0}))
if ((gpus)); then export SLURM_GPU_BIND=none; fi
if [[ ${launcher##*/} == srun ]]; then
    if [[ -n ${SLURM_CPUS_PER_TASK:-} ]]; then export SRUN_CPUS_PER_TASK=$SLURM_CPUS_PER_TASK; fi
elif ((${SLURM_JOB_NUM_NODES:-1} > 1)); then
    # mpiexec starts one helper a node through srun, which would give it one task's share.
    unset SRUN_CPUS_PER_TASK SLURM_CPUS_PER_TASK SLURM_GPUS_PER_TASK SLURM_TRES_PER_TASK
    if "$launcher" --version 2>&1 | grep -Eq 'Open ?(MPI|RTE)'; then
        gpus=$((gpus - ${SLURM_GPUS_ON_NODE:-0})) # It needs no helper on this node.
    else
        # MPICH would hand this node's lists to the ranks on every node.
        unset {CUDA,ROCR,HIP}_VISIBLE_DEVICES GPU_DEVICE_ORDINAL ZE_AFFINITY_MASK SLURM_GPUS_ON_NODE
    fi
    if ((gpus > 0)); then export SLURM_GPUS=$gpus; fi
fi

# Signals reach this script, which passes them on. TERM means scancel, or a requeue from outside.
trap 'warned=1; kill -USR1 "$run" 2>/dev/null' USR1 USR2
trap 'cancelled=1; kill -TERM "$run" 2>/dev/null' TERM

work_done() { du -sb "$out/journal.bin" "$out/coarse/journal.bin" "$out/segments" 2>/dev/null; }
work_before=$(work_done)

@command@ &
run=$!

# A signal makes `wait` return early, so wait until the run has really ended.
while kill -0 "$run" 2>/dev/null; do wait "$run"; done
wait "$run"
status=$?

# A launcher may report success when a model has exited from inside its rank.
if ((status == 0)) && ! grep -qs '"status": "complete"' "$out/result.json"; then
    echo "The ranks ended before the run did. Does the model call exit, or Fortran's STOP?" >&2
    status=1
fi

# A job that is pre-empted with a grace time gets TERM too. If it just ended, it would have FAILED.
if ((status == 0)) || ! scontrol show job "$job" 2>/dev/null | grep -q 'PreemptTime=[0-9]'; then
    # Status 75 is "stopped, resumable", and 1 and 2 are errors that a new start would repeat. Any
    # other means that a rank died. A warning during start-up ends the ranks less politely.
    if [[ -n $cancelled || $status -eq 0 || ($status -le 2 && -z $warned) ]]; then
        exit "$status"
    fi
    if ((status == 75)) && grep -Eqs '"stopped_by": "(max_calls|SIGTERM|SIGINT)"' "$out/result.json"; then
        exit "$status"
    fi
    if grep -qs '"fruitless_allocations"' "$out/result.json"; then
        echo "Not requeued: the allocation is too short for a simulation. Raise --time." >&2
        exit "$status"
    fi
    if ((status != 75)) && [[ -z $warned && $(work_done) == "$work_before" ]]; then
        echo "Not requeued: a rank died before any work was done." >&2
        exit "$status"
    fi
fi
if ((${SLURM_RESTART_COUNT:-0} >= most_requeues)); then
    echo "Not finished after $most_requeues requeues. Submit again to go on." >&2
    exit "$status"
fi
scontrol requeue "$job"
