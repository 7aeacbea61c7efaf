#!/bin/bash
# Runs a job file under SLURM, for as many walltimes as it takes:
#
#     sbatch [SBATCH OPTIONS] requeue.sbatch JOB.toml [FLAGS OF mfdask run]
#
# Two minutes before the walltime, SLURM signals this script. mfdask stops, the script requeues
# itself, and the next start goes on from the checkpoint. `mfdask` must be on the PATH.
#SBATCH --job-name=mfdask
#SBATCH --ntasks=1
#SBATCH --cpus-per-task=8
#SBATCH --mem=16G
#SBATCH --time=04:00:00
#SBATCH --signal=B:USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --output=mfdask-%j.log
set -u

# A job that gets nowhere within one walltime must not use up the allocation.
most=${MFDASK_MAX_REQUEUES:-20}
say() { echo "$(date '+%F %T') $*" >&2; }

if (($# == 0)); then
    say "Give a job file: sbatch requeue.sbatch JOB.toml"
    exit 2
fi

# Only USR1, the warning of the walltime, leads to a requeue. SIGTERM is how scancel ends a job.
warned='' child=''
pass_on() { [[ -z $child ]] || kill -TERM "$child" 2>/dev/null; }
trap 'warned=yes; pass_on' USR1
trap pass_on TERM

# mfdask runs in the background, because a shell runs no trap during a command in the foreground.
mfdask run "$@" --resume &
child=$!
[[ -z $warned ]] || pass_on
# A trap ends a wait early, so the script waits again until mfdask has ended.
while kill -0 "$child" 2>/dev/null; do wait "$child"; done
wait "$child"
status=$?

# The status is 75 if mfdask stopped on the signal, and 143 if that came before it could listen.
if [[ -n $warned ]] && ((status == 75 || status == 143)); then
    if ((${SLURM_RESTART_COUNT:-0} < most)); then
        say "The walltime is near; requeueing job $SLURM_JOB_ID."
        scontrol requeue "$SLURM_JOB_ID"
    else
        say "Requeued $most times already; submit the job again to go on."
    fi
fi
exit "$status"
