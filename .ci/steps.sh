# shellcheck shell=bash
# Runs named steps, in the foreground or the background, and prints how long each one took.
# The first failure that is waited for ends the script, which then stops every other step.
# Source it with `set -e` in effect.

logs=$(mktemp -d)
declare -A running=()

# Usage: timed NAME COMMAND..., in a subshell
timed() {
  step_name=$1 SECONDS=0
  # A trap, since testing the command's status would turn off `set -e` inside a function.
  trap 'printf "%5d s  %s\n" "$SECONDS" "$step_name" >>"$logs/times"' EXIT
  # Outlive an interrupted command, so that `finish` waits for it to clean up.
  trap 'exit 130' INT
  "${@:2}"
}

# Usage: spawn NAME COMMAND...
spawn() {
  # Job control gives the step a process group of its own, and keeps it from ignoring SIGINT.
  set -m
  timed "$@" </dev/null &
  set +m
  running[$1]=$!
}

# Usage: reap NAME [LOG]
reap() {
  local status=0
  wait "${running[$1]}" || status=$?
  unset 'running[$1]'
  if (($# > 1)); then cat "$2"; fi
  if ((status)); then
    failed_step=$1
    exit "$status"
  fi
}

# Usage: step NAME COMMAND...
step() {
  printf '\n== %s\n' "$1"
  spawn "$@"
  reap "$1"
}

# Usage: start NAME COMMAND...
# Starts a background step. Its output is buffered until `await NAME`.
start() {
  printf '\n== %s (started in the background)\n' "$1"
  spawn "$@" >"$logs/$1.log" 2>&1
}

# Usage: await NAME
await() {
  printf '\n== %s\n' "$1"
  reap "$1" "$logs/$1.log"
}

finish() {
  local status=$? name
  set +e
  for name in "${!running[@]}"; do
    # A run that would otherwise pass has skipped this step's result.
    ((status)) || status=1
    printf '\n== %s (not waited for)\n' "$name"
    # SIGINT, since pytest then tears down its fixtures, which stops their servers.
    kill -INT -- "-${running[$name]}" 2>/dev/null
    timeout 30 tail --pid "${running[$name]}" --follow /dev/null
    kill -KILL -- "-${running[$name]}" 2>/dev/null
    cat "$logs/$name.log" 2>/dev/null
  done
  printf '\n== Elapsed time (background steps overlap the others)\n'
  cat "$logs/times" 2>/dev/null
  printf '%5d s  total\n' "$SECONDS"
  if ((status)); then printf '\nFailed: %s\n' "${failed_step:-the run did not finish}"; fi
  rm -rf "$logs"
  exit "$status"
}

trap finish EXIT
trap 'exit 129' HUP
trap 'exit 130' INT
trap 'exit 143' TERM
