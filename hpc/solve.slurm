#!/bin/bash
# One large MPI solve that outlasts the time limit: it saves, requeues itself and resumes.
#
#   sbatch hpc/solve.slurm python -m splitfem.cir2 --cells 256
#   sbatch hpc/solve.slurm splitfem price job.toml --output prices.csv
#
# Activate the environment first. Flags of sbatch override the lines below.
#SBATCH --job-name=splitfem
#SBATCH --ntasks=16
#SBATCH --time=04:00:00
# The notice must cover one time step and the writing of the checkpoint.
#SBATCH --signal=B:USR1@600
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --output=splitfem-%j.log
set -u
: "${1:?usage: sbatch solve.slurm COMMAND [FLAGS]}"

job=$SLURM_JOB_ID
command=("$@")
# A requeued job keeps its id. Set CHECKPOINT to take up another job's work.
checkpoint=${CHECKPOINT:-splitfem-$job.checkpoint}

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
