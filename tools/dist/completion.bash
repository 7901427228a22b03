# Completion for the adaptfs programs.
# shellcheck shell=bash

_adaptfs_words() {
    mapfile -t -O "${#COMPREPLY[@]}" COMPREPLY < <(compgen -W "$1" -- "$word")
}

_adaptfs_paths() {
    compopt -o filenames 2>/dev/null
    mapfile -t -O "${#COMPREPLY[@]}" COMPREPLY < <(compgen "$1" -- "$word")
}

# Mount points are users' text, so they never pass through compgen -W, which would expand them.
_adaptfs_mounts() {
    local point type
    compopt -o filenames 2>/dev/null
    while read -r _ point type _; do
        printf -v point %b "${point//\\/\\0}"
        if [[ $type == fuse.adaptfs && $point == "$word"* ]]; then
            COMPREPLY+=("$point")
        fi
    done </proc/self/mounts
}

# The long options that the program's own help names.
_adaptfs_flags() {
    _adaptfs_words "$("$@" --help 2>/dev/null | grep -oE -- '--[a-z][a-z-]+' | sort -u)"
}

# Sets `operands` to the words before the cursor that are neither options nor their values.
_adaptfs_operands() {
    local i
    operands=()
    for ((i = 1; i < COMP_CWORD; i++)); do
        case ${COMP_WORDS[i]} in
        -o | --options | --size | --label | --html | --tar | =) ((i++)) ;;
        -*) ;;
        *) operands+=("${COMP_WORDS[i]}") ;;
        esac
    done
}

_adaptfs_mount_options() {
    local list=${line##* } last choices
    last=${list##*,}
    case $last in
    cache=*) choices="through back none" ;;
    cache_size=*) choices="auto kernel" ;;
    sans=* | poll=* | classes=*) choices="on off" ;;
    *=*) return ;;
    *) choices="size= cache= cache_size= small_size= classes= commit= sans= threads= poll=
                allow_other auto_unmount debug
                ro rw noatime relatime strictatime nodiratime nosuid nodev noexec sync dirsync" ;;
    esac
    # Readline replaces what follows the last "=", so the rest of that stays in front.
    local replaced=${list##*=} stem=${last##*=}
    mapfile -t COMPREPLY < <(compgen -P "${replaced%"$stem"}" -W "$choices" -- "$stem")
    compopt -o nospace 2>/dev/null
}

_adaptfs_ctl() {
    case ${#operands[@]}:${operands[0]-} in
    0:) _adaptfs_words "stats rebalance grow finish-wipes kv edge" ;;
    1:stats | 1:rebalance | 1:grow | 1:finish-wipes) _adaptfs_mounts ;;
    1:kv) _adaptfs_words "put get del list" ;;
    1:edge) _adaptfs_words "add del list" ;;
    2:kv | 2:edge | 4:edge) _adaptfs_paths -f ;;
    esac
}

_adaptfs_dump() {
    case ${#operands[@]}:$previous in
    0:* | *:--html | *:--tar) _adaptfs_paths -f ;;
    1:*) _adaptfs_words "summary tree inode areas graph journal space owner" ;;
    esac
}

_adaptfs() {
    local program=$1 word=$2 previous=$3 line=${COMP_LINE:0:COMP_POINT} operands
    COMPREPLY=()
    _adaptfs_operands
    if [[ ${program##*/} == adaptfs && $line =~ \ (-o|--options)\ +[^\ ]*$ ]]; then
        _adaptfs_mount_options
        return
    fi
    case ${program##*/}:${#operands[@]}:$word in
    adapt-run:[1-9]*) _adaptfs_paths -f ;;
    adapt-ctl:*:-*) _adaptfs_flags "$program" "${operands[@]:0:1}" ;;
    *:*:-*) _adaptfs_flags "$program" ;;
    adapt-ctl:*) _adaptfs_ctl ;;
    adapt-dump:*) _adaptfs_dump ;;
    adapt-run:*) _adaptfs_paths -c ;;
    adaptfs:1:*) _adaptfs_paths -d ;;
    *:0:*) [[ $previous == --size || $previous == --label ]] || _adaptfs_paths -f ;;
    esac
}

complete -F _adaptfs adaptfs adapt-ctl adapt-dump adapt-run fsck.adaptfs mkfs.adaptfs
