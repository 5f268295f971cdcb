#!/bin/bash
@directives@
#SBATCH --requeue
#SBATCH --open-mode=append

# Runs hpc-rare, and requeues itself each time it runs out of time.
out=@out@
most_requeues=@requeues@

# Signals reach this script, which passes them on. TERM means scancel, or a requeue from outside.
trap 'warned=1; kill -USR1 "$run" 2>/dev/null' USR1
trap 'cancelled=1; kill -TERM "$run" 2>/dev/null' TERM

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

# Status 75 is "stopped, resumable". A warning during start-up ends the ranks less politely.
if [[ -n $cancelled || $status -eq 0 || ($status -ne 75 && -z $warned) ]]; then
    exit "$status"
fi
if grep -Eqs '"stopped_by": "(max_calls|SIGTERM|SIGINT)"' "$out/result.json"; then
    exit "$status"
fi
if ((${SLURM_RESTART_COUNT:-0} >= most_requeues)); then
    echo "Not finished after $most_requeues requeues. Submit again to go on." >&2
    exit "$status"
fi
scontrol requeue "$SLURM_JOB_ID"
