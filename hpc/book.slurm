#!/bin/bash
# A job array over a book: task k prices share k. Flags after the folder go to `splitfem price`.
#
#   python hpc/shares.py split job.toml 8 shares --contracts book.csv
#   sbatch --array=1-8 hpc/book.slurm shares --greeks delta
#   python hpc/shares.py join shares prices.csv
#
# Activate the environment first. A task that is requeued or submitted again keeps what it priced.
# The part from `warned` on repeats solve.slurm, because sbatch copies this one file only.
#SBATCH --job-name=splitfem-book
#SBATCH --ntasks=1
#SBATCH --time=01:00:00
#SBATCH --signal=B:USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --output=splitfem-%A_%a.log
set -u
: "${1:?usage: sbatch --array=1-N book.slurm FOLDER [FLAGS]}"
task=${SLURM_ARRAY_TASK_ID:?submit with --array=1-N}

# The last task's SLURM_JOB_ID also names the whole array.
job=${SLURM_ARRAY_JOB_ID}_$task
command=(splitfem price "$1/share-$task.toml" --output "$1/prices-$task.json" "${@:2}")
checkpoint=$1/checkpoint-$task

# On SIGTERM the ranks save and stop. scancel sends it to them, and not to srun or this script.
warned=false
trap 'warned=true; echo "near the time limit: saving" >&2; scancel --signal=TERM "$job"' USR1

# A trap is put off while a foreground command runs, whereas it interrupts `wait`.
srun --mpi="${SLURM_MPI_TYPE:-pmi2}" "${command[@]}" --checkpoint "$checkpoint" --resume &
solver=$!
while kill -0 "$solver" 2>/dev/null; do wait "$solver"; done
wait "$solver"
status=$?

# 0 and 3 mean that the results are written. The cap ends a job that never completes a step.
if $warned && ((status != 0 && status != 3)); then
    if ((${SLURM_RESTART_COUNT:-0} < ${MAX_REQUEUES:-20})); then
        echo "requeueing to resume from $checkpoint" >&2
        scontrol requeue "$job"
    else
        echo "MAX_REQUEUES is reached; the work so far is in $checkpoint" >&2
    fi
fi
exit "$status"
