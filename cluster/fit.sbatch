#!/bin/bash
#SBATCH --ntasks=64
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --signal=B:USR1@120
#SBATCH --open-mode=append
# sbatch fit.sbatch PROBLEM FOLDER SECONDS, from a shell in which pypesto-global works.
# Near the time limit the job puts itself back in the queue. Slurm then sends SIGTERM, as it does
# when it preempts a job, and the fit saves its state.
trap 'scontrol requeue "$SLURM_JOB_ID"' USR1
trap : TERM
resume=$(test -f "$2/checkpoint.jsonl" && echo --resume)
srun pypesto-global fit "$1" --out "$2" --max-time "$3" $resume &
while kill -0 $! 2>/dev/null; do wait $!; status=$?; done
exit "${status:-1}"
