#!/usr/bin/env bash
# Creates a Cloud TPU slice, installs this checkout's last commit, runs a command on all workers, and deletes
# the slice, also if a step fails. Keep DATA and RUN in a bucket. With --dry-run it only prints its commands.
# SPOT=1 asks for Spot capacity, and RUNTIME names the software version for other chips than v5e.
#
#     launch/tpu.sh my-slice us-west4-a v5litepod-16 jaxmotion train --config hivt_128 \
#       --config.train.batch_size=128 --data gs://BUCKET/av1 --workdir gs://BUCKET/runs/hivt
set -euo pipefail
run() { "$@"; }
if [[ ${1:-} == --dry-run ]]; then
  run() { printf '%q ' "$@" && echo; }
  shift
fi
if (($# < 4)); then
  echo "usage: $0 [--dry-run] NAME ZONE ACCELERATOR_TYPE COMMAND..." >&2
  exit 2
fi
name=$1 zone=$2 type=$3
shift 3
tpu() { run gcloud compute tpus tpu-vm "$@" --zone="$zone"; }
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

run git -C "$(dirname "$0")/.." archive --prefix=source/ --output="$scratch/source.tar" HEAD
tpu create "$name" --accelerator-type="$type" --version="${RUNTIME:-v2-alpha-tpuv5-lite}" ${SPOT:+--spot}
trap 'rm -rf "$scratch"; tpu delete "$name" --quiet' EXIT # only now: a slice that was there before isn't ours
tpu scp "$scratch/source.tar" "$name:" --worker=all
# The images' own Python is too old, so uv brings one.
tpu ssh "$name" --worker=all --command="tar -xf source.tar && python3 -m pip install --user uv &&
  python3 -m uv venv --python 3.12 env && python3 -m uv pip install --python env/bin/python './source[tpu,gcs]'"
tpu ssh "$name" --worker=all --command=". env/bin/activate && JAXMOTION_CLUSTER=auto $(printf '%q ' "$@")"
