#!/usr/bin/env bash
# Starts a Slurm of its own on this machine, and has fit.sbatch preempted and timed out in it.
# Needs root, Debian's slurm-wlm and munge, and the project's .venv. Takes about four minutes.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
export PATH="$root/.venv/bin:$PATH" SLURM_CONF="$work/slurm.conf"
cd "$work"
daemons=()
trap 'scancel --me || true; sleep 2; kill "${daemons[@]}"; wait; rm -rf "$work"' EXIT

mkdir state spool
chmod 755 .
mungekey --create --keyfile="$work/munge.key"
cat > slurm.conf <<END
ClusterName=test
SlurmctldHost=$(hostname -s)(127.0.0.1)
SlurmctldPort=26817
SlurmdPort=26818
SlurmUser=root
AuthInfo=socket=$work/munge.socket
StateSaveLocation=$work/state
SlurmdSpoolDir=$work/spool
SlurmctldPidFile=$work/slurmctld.pid
SlurmdPidFile=$work/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=pmi2
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
PreemptType=preempt/partition_prio
PreemptMode=REQUEUE
NodeName=node NodeHostname=$(hostname -s) NodeAddr=127.0.0.1 CPUs=2
PartitionName=usual Nodes=node Default=YES PriorityTier=1
PartitionName=urgent Nodes=node PriorityTier=2
END
munged --foreground --force --key-file="$work/munge.key" --socket="$work/munge.socket" \
    --pid-file="$work/munge.pid" --seed-file="$work/munge.seed" 2> munge.log & daemons+=($!)
sleep 1
slurmctld -D 2> slurmctld.log & daemons+=($!)
slurmd -D -N node 2> slurmd.log & daemons+=($!)

await() {
    for _ in $(seq 300); do eval "$1" && return; sleep 1; done
    tail -n 20 ./*.log ./*.out
    echo "FAILED: never true: $1"
    exit 1
}
state() { scontrol show job "$job" | grep -o 'JobState=[A-Z]*' | cut -d= -f2; }
seconds() { python -c "import json; print(int(json.load(open('run/summary.json'))['wall_seconds']))"; }
shown() { grep -o '| [0-9]* s |' fit.out | tail -n 1 | tr -dc 0-9; }
go_on() { # Slurm would hold a requeued job back for two minutes.
    await '[ "$(state)" = PENDING ]'
    echo "$1: the log had reached $(shown) s, and $(seconds) s are saved"
    [ $(($(shown) - $(seconds))) -le 30 ]
    scontrol update job "$job" TimeLimit=10
    await 'scontrol update job "$job" StartTime=now 2> /dev/null; [ "$(state)" = RUNNING ]'
}

await 'sinfo -h 2> /dev/null | grep -q idle'
pypesto-global check alpha_pinene > /dev/null
job=$(sbatch --parsable --ntasks=2 --time=1 --signal=B:USR1@5 --output=fit.out \
    "$root/cluster/fit.sbatch" alpha_pinene run 10000)
# Slurm looks at time limits twice a minute, so the first part lasts up to that long.
await 'grep -q " s left" fit.out 2> /dev/null'
go_on "time limit"
first=$(seconds)
await '[ "$(shown)" -gt $((first + 1)) ]'
sbatch --partition=urgent --ntasks=2 --output=/dev/null --wrap 'sleep 3' > /dev/null
go_on "preemption"
second=$(seconds)
[ "$second" -gt "$first" ]
scancel "$job"
await '[ "$(state)" = CANCELLED ]'

budget=$(($(seconds) + 5))
job=$(sbatch --parsable --ntasks=2 --time=10 --output=fit.out "$root/cluster/fit.sbatch" alpha_pinene run $budget)
await '[ "$(state)" = COMPLETED ]'
python - "$budget" <<'END'
import json, sys
summary, log = json.load(open("run/summary.json")), open("fit.out", newline="").read()
assert summary["stop_reason"] == "max_time" and len(summary["islands"]) == 2, summary
assert abs(summary["wall_seconds"] - int(sys.argv[1])) < 2, summary["wall_seconds"]
assert abs(summary["chi2"] - 19.872) < 1e-2 and "\r" not in log and "\x1b" not in log
END
# With a terminal: a command that is typed works alone, and one that srun starts uses both tasks.
fit="pypesto-global fit alpha_pinene --max-evals 200 --out"
echo "$fit typed; exit" | timeout 120 script -qec "srun -n 2 --pty bash" typed.log > /dev/null
timeout 120 script -qec "srun -n 2 --pty $fit started" started.log > /dev/null
grep -q '"method": "ess"' typed/summary.json
grep -q '"method": "sacess"' started/summary.json
echo "PASSED: $budget s of budget, counted over all parts."
