# shellcheck shell=bash
# What the runners of outside suites share: scratch folders, one mount, and the checker at the end.
#
#   ADAPT_BIN      the folder with adaptfs and its tools (default: build/bin)
#   ADAPT_MEDIUM   memory (default) or file
#   ADAPT_OPTIONS  more mount options, such as cache=back
#   ADAPT_SCRATCH  a folder on a disk, for mount points and file pools (default: /var/tmp)

set -euo pipefail

NOT_RUN=77
here=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
bin=$(realpath -m "${ADAPT_BIN:-$here/../../build/bin}")
daemon=

fail() {
    echo "${0##*/}: $*" >&2
    exit 1
}

not_run() {
    echo "${0##*/}: NOT RUN: $*" >&2
    exit $NOT_RUN
}

need_root() {
    [ "$(id -u)" = 0 ] || not_run "this suite needs root"
}

# find_program VARIABLE NAME: prints the program that the variable names, or else the one on PATH.
find_program() {
    local path
    path=$(command -v "${!1:-$2}") ||
        not_run "$2 is part of xfstests, not of Debian; build it and set $1, or put it on PATH"
    realpath "$path"
}

clean_up() {
    if [ -n "$daemon" ]; then
        kill -KILL "$daemon" 2>/dev/null || true
        fusermount3 -uz "$mount" 2>/dev/null || true
    fi
    rm -rf --one-file-system "$scratch" "$pools"
}

make_folders() {
    [ -x "$bin/adaptfs" ] || fail "$bin/adaptfs is missing; build it, or set ADAPT_BIN"
    local parent
    case ${ADAPT_MEDIUM:-memory} in
    memory) parent=/dev/shm ;;
    file) parent=${ADAPT_SCRATCH:-/var/tmp} ;;
    *) fail "ADAPT_MEDIUM=$ADAPT_MEDIUM is unknown; use memory or file" ;;
    esac
    scratch=$(mktemp -d "${ADAPT_SCRATCH:-/var/tmp}/adaptfs-suite.XXXXXX")
    pools=$(mktemp -d "$parent/adaptfs-suite.XXXXXX")
    chmod 755 "$scratch" "$pools"
    trap clean_up EXIT
    trap 'exit 1' INT TERM
}

# mount_pool SECONDS OPTIONS: the daemon carries the time limit, as no signal frees a process whose
# request a hung daemon has taken.
mount_pool() {
    perl -e 'alarm shift; exec @ARGV' "$1" \
        "$bin/adaptfs" "$pool" "$mount" -f -o "$2${ADAPT_OPTIONS:+,$ADAPT_OPTIONS}" &
    daemon=$!
    until mountpoint -q "$mount"; do
        kill -0 "$daemon" 2>/dev/null || fail "the daemon did not mount $pool"
        sleep 0.05
    done
}

# start_mount SIZE SECONDS OPTIONS: mounts a new pool on $mount.
start_mount() {
    pool=$pools/pool
    mount=$scratch/mnt
    mkdir -p "$mount"
    "$bin/mkfs.adaptfs" --force --size "$1" "$pool" >/dev/null
    mount_pool "$2" "$3"
}

stop_and_check() {
    fusermount3 -u "$mount"
    wait "$daemon" || fail "the daemon exited with $?"
    daemon=
    "$bin/fsck.adaptfs" -n "$pool" || fail "the checker found problems"
}
