#!/usr/bin/env bash
# Run one job on all nodes of one SLURM allocation:
#
#     sbatch allocation.sbatch label image.zarr labels.zarr --priors 20
#
# The arguments are those of mfdask. Submit the same line again to continue an interrupted job.
# The current folder must be on a file system that all nodes share.
#
#SBATCH --job-name=mfdask
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=16
#SBATCH --mem=32G
#SBATCH --time=02:00:00
set -euo pipefail

# Set MFDASK_INTERFACE to choose a network, such as ib0.
# It is not an array, since bash before 4.4 takes an empty one for unset.
network=${MFDASK_INTERFACE:+--interface=$MFDASK_INTERFACE}
threads=${SLURM_CPUS_PER_TASK:-1}
node_memory=${SLURM_MEM_PER_NODE:-$((SLURM_MEM_PER_CPU * SLURM_CPUS_ON_NODE))}
# The scheduler and mfdask itself share the first node with its workers, and get a fifth of it.
worker_memory=$((node_memory * 4 / 5 * SLURM_JOB_NUM_NODES / SLURM_NTASKS))MiB

private=$(mktemp -d "$PWD/.mfdask-cluster-XXXXXX")
started=()
trap 'kill ${started[*]:-} 2>/dev/null || true; rm -rf "$private"' EXIT

# Whoever can reach a Dask scheduler can run code as you. Keys for this one run prevent that.
python - "$private" <<'END'
import pathlib, sys
from distributed import Security

keys = Security.temporary()
pathlib.Path(sys.argv[1], "cert.pem").write_text(keys.tls_ca_file)
pathlib.Path(sys.argv[1], "key.pem").write_text(keys.tls_worker_key)
END
export DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION=True
export DASK_DISTRIBUTED__COMM__TLS__CA_FILE=$private/cert.pem
for role in SCHEDULER WORKER CLIENT; do
    export "DASK_DISTRIBUTED__COMM__TLS__${role}__CERT=$private/cert.pem"
    export "DASK_DISTRIBUTED__COMM__TLS__${role}__KEY=$private/key.pem"
done

file=$private/scheduler.json
log=dask-$SLURM_JOB_ID.log
common=(--scheduler-file "$file" --protocol tls --no-dashboard --dashboard-address 127.0.0.1:0)
dask scheduler "${common[@]}" $network --port 0 2>>"$log" &
started+=($!)
until [ -s "$file" ]; do
    kill -0 "${started[0]}"  # If the scheduler has failed, this ends the script.
    sleep 1
done
srun --cpus-per-task="$threads" dask worker "${common[@]}" $network \
    --nworkers 1 --nthreads "$threads" --memory-limit "$worker_memory" --death-timeout 60 2>>"$log" &
started+=($!)

mfdask "$@" --resume --scheduler "$file" --workers $((SLURM_NTASKS * threads)) &
job=$!
# Without any worker, mfdask would wait until the time limit.
while kill -0 "$job" 2>/dev/null; do
    kill -0 "${started[1]}" 2>/dev/null || kill "$job" || true
    sleep 1
done
wait "$job"
