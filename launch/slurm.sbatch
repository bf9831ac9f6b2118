#!/usr/bin/env bash
# Runs a command as Slurm tasks, which share each node's GPUs equally. Two minutes before the time limit it has
# training write a checkpoint, and requeues the job, which then resumes. A jaxmotion command that can't resume, such
# as eval, runs up to the limit and is not requeued. Any other program is taken to resume.
#
#     sbatch --nodes=4 --ntasks-per-node=8 --gpus-per-node=8 --cpus-per-task=8 --time=4:00:00 \
#       launch/slurm.sbatch jaxmotion train --config hivt_128 --config.train.batch_size=256 --data DATA --workdir RUN
#
#SBATCH --job-name=jaxmotion
#SBATCH --requeue
#SBATCH --signal=B:USR1@120
#SBATCH --open-mode=append
set -uo pipefail
if (($# == 0)); then
  echo "usage: sbatch [OPTIONS] slurm.sbatch COMMAND..." >&2
  exit 2
fi
export JAXMOTION_CLUSTER=slurm
if [[ ${SLURM_CPUS_PER_TASK:-} ]]; then
  export SRUN_CPUS_PER_TASK=$SLURM_CPUS_PER_TASK # srun doesn't inherit it since Slurm 22.05
fi

own_command=
pattern='(^|[ /])jaxmotion( |\.)([a-z_]+)( |$)'
line=${*//jaxmotion.sif/} # a container's image
if [[ $line =~ $pattern ]]; then own_command=${BASH_REMATCH[3]}; fi

out_of_time=0
case $own_command in
  "" | train | demo | prepare | generate)
    trap 'out_of_time=1; scancel --signal=TERM "$SLURM_JOB_ID"' USR1 # reaches the tasks, and not this script
    ;;
  *) trap 'echo "Two minutes are left, and $own_command cannot resume. It may need a longer --time." >&2' USR1 ;;
esac
trap : TERM # Slurm is preempting or cancelling the job: stay until the tasks have their checkpoint

srun --kill-on-bad-exit=1 "$@" &
tasks=$!
while kill -0 "$tasks" 2>/dev/null; do wait "$tasks"; done # a signal interrupts `wait`
wait "$tasks"
status=$?

if ((out_of_time && status)) && [[ $own_command == train ]]; then
  echo "Training ended without a checkpoint, so the job is not requeued. It may need a longer --time." >&2
elif ((out_of_time)); then
  scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
