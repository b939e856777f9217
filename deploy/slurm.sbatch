#!/usr/bin/env bash
# Runs one dsde command on a Dask cluster that spans the job's nodes:
#
#   sbatch deploy/slurm.sbatch run /shared/footage -o /shared/work
#
# Submit it with dsde's environment active. A job that runs out of time carries on when submitted again.
#SBATCH --job-name=dsde
#SBATCH --ntasks=8
#SBATCH --cpus-per-task=4
#SBATCH --mem-per-cpu=2G
#SBATCH --time=04:00:00
set -euo pipefail
export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 ORT_DISABLE_TELEMETRY=1

# Dask runs whatever it is sent, and nodes are shared, so it admits only holders of this job's key.
secrets=$(mktemp -d "$PWD/.dsde-job-XXXXXX")
started=()
# They hold nothing by then, and a worker that is asked to stop as its scheduler does can hang.
trap 'kill -KILL "${started[@]}" 2>/dev/null || true; wait; rm -rf "$secrets"' EXIT
openssl req -x509 -newkey rsa:2048 -nodes -days 30 -subj /CN=dsde \
  -keyout "$secrets/key.pem" -out "$secrets/cert.pem" 2>/dev/null
export DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION=True
export DASK_DISTRIBUTED__COMM__TLS__CA_FILE="$secrets/cert.pem"
for role in SCHEDULER WORKER CLIENT; do
  export "DASK_DISTRIBUTED__COMM__TLS__${role}__CERT=$secrets/cert.pem"
  export "DASK_DISTRIBUTED__COMM__TLS__${role}__KEY=$secrets/key.pem"
done

quiet=(--no-dashboard --dashboard-address 127.0.0.1:0)
dask scheduler --protocol tls --host "$SLURMD_NODENAME" --port 0 \
  --scheduler-file "$secrets/scheduler.json" "${quiet[@]}" &
started+=($!)
until address=$(grep -so 'tls://[^"]*' "$secrets/scheduler.json"); do
  kill -0 "${started[0]}"
  sleep 1
done

srun --cpus-per-task "$SLURM_CPUS_PER_TASK" \
  dask worker "$address" --nthreads "$SLURM_CPUS_PER_TASK" --memory-limit 0 --no-nanny "${quiet[@]}" &
started+=($!)

dsde "$@" --scheduler "$address"
