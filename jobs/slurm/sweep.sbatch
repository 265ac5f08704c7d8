#!/usr/bin/env bash
# A parameter sweep as a job array. Task N takes the Nth row of TABLE, runs in FOLDER/task-N, and requeues itself
# whenever it stops early. A row is one or more KEY=VALUE, in quotes where they hold spaces; # starts a comment line.
# usage, with the environment active: sbatch --array=1-8 -n 64 jobs/slurm/sweep.sbatch TABLE FOLDER CASE [OPTIONS OF bigrid run]
#SBATCH --job-name=bigrid-sweep
#SBATCH --cpus-per-task=1
#SBATCH --requeue
#SBATCH --open-mode=append

refuse() {
  echo "error: $*" >&2
  exit 2
}

(($# >= 3)) || refuse "give a table, a folder and a case: sweep.sbatch TABLE FOLDER CASE."
table=$1 folder=$2 case=$3 task=${SLURM_ARRAY_TASK_ID:-}
shift 3
[ -r "$table" ] || refuse "cannot read the table $table. Give a text file with a row of KEY=VALUE for each task."
for option in "$@"; do
  [[ $option != --out && $option != --out=* ]] || refuse "each task has its own folder under $folder. Remove --out."
done
mapfile -t rows < <(sed -e $'1s/^\xef\xbb\xbf//' -e 's/\r$//' -e '/^[[:space:]]*\(#\|$\)/d' <"$table")
[ -n "$task" ] && ((task >= 1 && task <= ${#rows[@]})) ||
  refuse "$table has ${#rows[@]} rows, and none for task '$task'. Submit with --array=1-${#rows[@]}."
# xargs splits at spaces and honours quotes, but executes nothing in the text.
words=$(xargs printf -- '--set=%s\n' <<<"${rows[task - 1]}") || refuse "row $task of $table has an open quote. Close it."
mapfile -t settings <<<"$words"

source bigrid-job-environment.sh
bigrid_run_or_requeue "$case" --out "$folder/task-$task" "${settings[@]}" "$@"
