#!/bin/bash
# A scan as a job array. Each task runs a stretch of neighbouring points, requeues itself at the
# time limit, and brings the table and the plot up to date when it ends.
#
#     sbatch slurm/scan.sbatch STUDY.toml DIR [OPTION]...
#
# `hpcsim submit` fills in the same script.

#SBATCH --job-name=hpcsim-scan
# The tasks are numbered from 0, and each has --ntasks ranks.
#SBATCH --array=0-3
#SBATCH --ntasks=1
#SBATCH --time=1:00:00
#SBATCH --output=slurm-%A_%a.out
# Five minutes before the time limit, SLURM warns this shell. That must be enough for two rounds
# and a checkpoint.
#SBATCH --signal=B:USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append

CASE=${1:?Give a study file, or a case file and --vary}
FOLDER=${2:-out}
OPTIONS=("${@:3}")
# The number of stretches. Write it out if you submit only some of the tasks again.
TASKS=$SLURM_ARRAY_TASK_COUNT
MAX_REQUEUES=20

# Environment modules to load, and files to source, such as the bin/activate of a venv.
MODULES=()
SOURCES=()
HPCSIM=(hpcsim)
# Whatever starts ranks of the MPI that mpi4py was built with: (mpirun), or (srun --mpi=pmix).
# `srun --mpi=list` names the plugins, and `srun -n 2 hpcsim doctor` tries one.
LAUNCHER=(mpirun)

for name in "${MODULES[@]}"; do module load "$name" || exit 1; done
for file in "${SOURCES[@]}"; do source "$file" || exit 1; done
export OMP_NUM_THREADS=1  # The ranks are the parallelism.

# The shell hears a signal only while it waits, so the ranks run in the background. srun and mpirun
# pass SIGUSR1 on to them. SIGTERM comes from scancel or from preemption, and reaches the ranks
# by itself; SLURM then decides about requeueing.
warned=false
ended=false
trap 'warned=true; kill -USR1 "$ranks"' USR1
trap 'ended=true' TERM
"${LAUNCHER[@]}" "${HPCSIM[@]}" scan "$CASE" -o "$FOLDER" --resume \
    --task "$SLURM_ARRAY_TASK_ID/$TASKS" "${OPTIONS[@]}" &
ranks=$!
while wait "$ranks"; status=$?; kill -0 "$ranks" 2>/dev/null; do :; done
# A signal may have cut short the very wait in which the ranks ended.
if ((status > 128)); then wait "$ranks"; status=$?; fi

if $warned && ! $ended && ((status != 0 && status != 2)); then
    if ((${SLURM_RESTART_COUNT:-0} < MAX_REQUEUES)); then
        echo "Requeueing job $SLURM_JOB_ID."
        scontrol requeue "$SLURM_JOB_ID"
    else
        echo "Not requeueing after $MAX_REQUEUES times. Submit the script again to go on."
    fi
fi
exit "$status"
