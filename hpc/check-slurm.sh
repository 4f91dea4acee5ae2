#!/bin/bash
# Run the Slurm scripts on a private one-node Slurm, as root, with splitfem on PATH:
#
#   apt-get install --no-install-recommends slurmctld slurmd slurm-client munge iproute2
#   PATH=$PWD/.venv/bin:$PATH hpc/check-slurm.sh [launcher] [solve] [book] [pbs]
set -euo pipefail

# In namespaces of their own the daemons have only a loopback interface, and end with this script.
if (($$ != 1)); then
    exec unshare --net --pid --fork --kill-child --mount-proc bash "$0" "$@"
fi

hpc=$(cd "$(dirname "$0")" && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

fail() {
    tail -n 20 ./*.log >&2
    echo "FAILED: $*" >&2
    exit 1
}

await() {
    local deadline=$((SECONDS + 300))
    until "$@" >/dev/null 2>&1; do
        ((SECONDS < deadline)) || fail "timed out on: $*"
        sleep 0.2
    done
}

job_has() { [[ $(scontrol --oneliner show job "$1") =~ $2 ]]; }
node_is_idle() { [[ $(sinfo --noheader --format=%t) == idle ]]; }

start_slurm() {
    ip link set lo up
    ip address add 127.0.0.2/8 dev lo # With 127.0.0.1 alone, getaddrinfo finds no IPv4.
    mkdir state spool
    mungekey --create --keyfile munge.key
    munged --foreground --force --key-file munge.key --socket "$work/munge" \
        --pid-file munge.pid --seed-file munge.seed 2>munged.log &
    export SLURM_CONF=$work/slurm.conf
    cat >"$SLURM_CONF" <<EOF
ClusterName=check
SlurmctldHost=$(hostname -s)(127.0.0.1)
AuthInfo=socket=$work/munge,cred_expire=10
StateSaveLocation=$work/state
SlurmdSpoolDir=$work/spool
SlurmctldPidFile=$work/slurmctld.pid
SlurmdPidFile=$work/slurmd.pid
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=2,batch_sched_delay=0
SlurmdParameters=config_overrides
NodeName=$(hostname -s) NodeAddr=127.0.0.1 CPUs=2
PartitionName=all Nodes=ALL Default=YES
EOF
    await test -S munge
    slurmctld -D 2>slurmctld.log &
    slurmd -D 2>slurmd.log &
    await node_is_idle
}

submit() { sbatch --parsable "$@"; }
finish() {
    await job_has "$1" 'JobState=(COMPLETED|FAILED|CANCELLED|TIMEOUT)'
    job_has "$1" "JobState=COMPLETED.* Restarts=$2 " || fail "$(scontrol show job "$1")"
}
logged() { (($(grep -c "$2" "$1") >= $3)); }

# run_out_of_time JOB LOG N: bring on the job's Nth notice, and wait until it is back in the queue.
run_out_of_time() {
    local ranks
    # Slurm looks at time limits twice a minute. The ranks are paused so as not to finish first.
    ranks=$(scontrol listpids | awk '$3 == "0" && $4 != "-" {print $1}')
    [[ -n $ranks ]] || fail "job $1 has no ranks to pause"
    xargs kill -STOP <<<"$ranks"
    scontrol update JobId="$1" TimeLimit=2
    await logged "$2" 'near the time limit' "$3"
    xargs kill -CONT <<<"$ranks"
    await job_has "$1" "JobState=PENDING.* Restarts=$3 "
    logged "$2" 'stopped by a signal' "$3" || fail "the ranks did not save"
    scontrol update JobId="$1" TimeLimit=60
}

cir2=(python -m splitfem.cir2 --flows mfn --cells 8 --steps 64 --json)

# resumed LOG RANKS: the price of the uninterrupted run, for less work.
resumed() {
    [[ -f whole.json ]] || "${cir2[@]}" >whole.json
    python - "$@" <<'PYTHON' || fail "$1 does not end as whole.json: $(cat whole.json)"
import json, sys
[ours] = [json.loads(line) for line in open(sys.argv[1]) if line.startswith("{")]
whole = json.load(open("whole.json"))
assert abs(ours["price"] - whole["price"]) < 1e-10 and ours["ranks"] == int(sys.argv[2])
assert ours["linear_solves"] < whole["linear_solves"]
PYTHON
}

check_launcher() {
    srun --mpi=pmi2 --ntasks=2 splitfem doctor >doctor.log 2>&1 || fail "doctor failed"
    logged doctor.log 'ranks see each other' 1 || fail "srun did not join the ranks"
    local job
    job=$(SLURM_MPI_TYPE=none submit --ntasks=2 "$hpc/solve.slurm" "${cir2[@]}")
    await job_has "$job" 'JobState=(COMPLETED|FAILED)'
    logged "splitfem-$job.log" 'believes it is alone' 1 || fail "lone copies went unnoticed"
    echo "ok: srun starts the ranks through PMI-2, and without it the run says what is wrong"
}

check_solve() {
    local job log saved
    job=$(submit --ntasks=2 "$hpc/solve.slurm" "${cir2[@]}" --checkpoint-every 0.1)
    log=splitfem-$job.log saved=splitfem-$job.checkpoint
    for notice in 1 2; do
        touch queued
        await test "$saved" -nt queued
        run_out_of_time "$job" "$log" $notice
    done
    finish "$job" 2
    resumed "$log" 2
    echo "ok: a solve on two ranks outlasts two time limits"

    job=$(submit --ntasks=2 "$hpc/solve.slurm" "${cir2[@]}" --checkpoint-every 0.1)
    saved=splitfem-$job.checkpoint
    await test -f "$saved"
    scancel "$job"
    await job_has "$job" 'JobState=CANCELLED.* Restarts=0 '
    job=$(CHECKPOINT=$saved submit --ntasks=1 "$hpc/solve.slurm" "${cir2[@]}")
    finish "$job" 0
    resumed "splitfem-$job.log" 1
    echo "ok: a cancelled solve stays cancelled, and a new job resumes it on one rank"

    job=$(submit --ntasks=2 "$hpc/solve.slurm" splitfem price missing.toml)
    await job_has "$job" 'JobState=FAILED.* Restarts=0 .*ExitCode=2:0'
    echo "ok: bad input fails the job with status 2"
}

make_book() {
    [[ ! -f whole.csv ]] || return 0
    echo 'model = {kind = "black_scholes", spot = 100, vol = 0.2, rate = 0.05}' >job.toml
    echo kind,type,exercise,maturity,strike >book.csv
    seq -f option,put,american,1,%g 90 113 >>book.csv
    splitfem price job.toml --contracts book.csv --output whole.csv >/dev/null
}

# same_prices FILE: as from one uninterrupted run, and in its order.
same_prices() {
    paste -d, <(cut -d, -f1,2 "$1") <(cut -d, -f1,2 whole.csv) |
        awk -F, '$1 != $3 || ($2 - $4)^2 > 1e-20 {bad = 1} END {exit bad || NR != 25}' ||
        fail "$1 differs from whole.csv"
}

joined() {
    python "$hpc/shares.py" join "$1" "$1.csv"
    same_prices "$1.csv"
}

has_result() { grep -q '"price"' "$1"/journal-*.log; }
kept_results() { logged "$1" 'resuming from .*: [1-9]' 1 || fail "$1: the results were not kept"; }

check_book() {
    local job
    make_book
    python "$hpc/shares.py" split job.toml 3 shares --contracts book.csv >/dev/null
    # One task at a time, so that the ranks that run_out_of_time finds are the last task's.
    job=$(submit --array=1-3%1 "$hpc/book.slurm" shares)
    await has_result shares/checkpoint-3
    run_out_of_time "${job}_3" "splitfem-${job}_3.log" 1
    finish "${job}_1" 0
    finish "${job}_2" 0
    finish "${job}_3" 1
    kept_results "splitfem-${job}_3.log"
    joined shares
    echo "ok: an array prices a book, and a time limit requeues only the task that meets it"

    job=$(submit --ntasks=2 "$hpc/solve.slurm" splitfem price job.toml --contracts book.csv \
        --output requeued.csv)
    await has_result "splitfem-$job.checkpoint"
    scontrol requeue "$job"
    finish "$job" 1
    kept_results "splitfem-$job.log"
    same_prices requeued.csv
    echo "ok: a book on two ranks survives being requeued without notice"
}

# No PBS is involved: bash runs the scripts with the variables that PBS would set.
check_pbs() {
    local status=0 timer
    export PBS_O_WORKDIR=$work PBS_NODEFILE=$work/nodes CHECKPOINT=pbs.checkpoint
    printf 'localhost\nlocalhost\n' >nodes
    COMMAND="${cir2[*]} --checkpoint-every 0.1" bash "$hpc/solve.pbs" >pbs.log 2>&1 &
    timer=$!
    await test -f $CHECKPOINT
    kill -ALRM $timer # To `timeout` this means that the time is up.
    wait $timer || status=$?
    { ((status == 124)) && logged pbs.log 'stopped by a signal' 1; } || fail "status $status"
    COMMAND=${cir2[*]} bash "$hpc/solve.pbs" >>pbs.log 2>&1 || fail "solve.pbs did not resume"
    resumed pbs.log 2

    make_book
    python "$hpc/shares.py" split job.toml 2 pbs-shares --contracts book.csv >/dev/null
    for task in 1 2; do
        SHARES=pbs-shares PBS_ARRAY_INDEX=$task bash "$hpc/book.pbs" >>pbs.log 2>&1 ||
            fail "book.pbs failed"
    done
    joined pbs-shares
    unset PBS_O_WORKDIR PBS_NODEFILE CHECKPOINT
    echo "ok: under bash, the PBS scripts stop and resume a solve and price a book"
}

start_slurm
(($#)) || set -- launcher solve book pbs
for part; do "check_$part"; done
