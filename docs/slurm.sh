#!/bin/bash
# Runs a case across as many jobs as it takes:  sbatch slurm.sh case.toml
#SBATCH --job-name=brinkflow
#SBATCH --ntasks=64
#SBATCH --time=04:00:00
#SBATCH --signal=B:USR1@600
#SBATCH --requeue
#SBATCH --open-mode=append

# The MPICH of conda-forge or of the wheel needs srun --mpi=pmi2. A site's own MPI gets the site's
# default, or your SLURM_MPI_TYPE.
if [[ $(brinkflow --version) == *"MPICH "*" from "* ]]; then
  export SLURM_MPI_TYPE=pmi2
fi

# Ten minutes before the limit, Slurm signals this script. srun passes the signal on to the ranks,
# which write a checkpoint and stop. The job then goes back into the queue.
out_of_time=false
trap 'out_of_time=true; kill -USR1 "$run"' USR1

srun brinkflow run "$1" --restart &
run=$!
wait "$run"
status=$?
if $out_of_time; then
  wait "$run" # the signal ended the first wait
  status=$?
  ((status == 0)) || exec scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
