# shellcheck shell=bash
# A cache whose entries are folders called KIND-…, named after their inputs. An entry appears whole
# or not at all. ENTRY.lock is held while it is being made, and a shared lock on the folder itself
# while it is in use.
# shellcheck source=qemu/common.sh
source "$(dirname "${BASH_SOURCE[0]}")/common.sh"

cache=${XDG_CACHE_HOME:-${HOME:?set HOME or XDG_CACHE_HOME}/.cache}/vhost-alua
[[ $cache == /* ]] || cache=$PWD/$cache

# The bundled scenarios use eleven images.
readonly KEPT_OF_EACH_KIND=16 KEPT_DAYS=30

# cached NAME COMMAND...: sets `entry` to the cache's folder NAME, which then stays until this
# process ends. If that is missing, COMMAND fills a scratch folder, given as its last argument.
cached() {
    local use
    entry=$cache/$1
    until { exec {use}<"$entry"; } 2>/dev/null && flock -s "$use" && [[ $entry -ef /dev/fd/$use ]]; do
        mkdir -p "$cache" || die 3 "cannot create $cache; set XDG_CACHE_HOME to a folder you can write"
        [[ ! -e $entry || -r $entry ]] || die 3 "cannot read $entry; remove it"
        (fill "$entry" "${@:2}")
    done
    touch -c "$entry" 2>/dev/null || true
}

fill() {
    local entry=$1
    lock_entry "$entry"
    [[ ! -d $entry ]] || return 0
    make_scratch "$entry"
    "${@:2}" "$scratch" >&2 </dev/null
    touch "$scratch"
    mv -T "$scratch" "$entry"
    prune_cache
}

# lock_entry ENTRY: holds ENTRY.lock until this shell ends. Pruning may remove the file meanwhile.
lock_entry() {
    local lock
    while :; do
        { exec {lock}>"$1.lock"; } 2>/dev/null || die 3 "cannot write to $cache; set XDG_CACHE_HOME to a folder you can write"
        if ! flock -n "$lock"; then
            say "waiting for another build of ${1##*/}"
            flock "$lock"
        fi
        [[ ! $1.lock -ef /dev/fd/$lock ]] || return 0
    done
}

# make_scratch ENTRY: sets `scratch` to an empty folder that goes when this shell ends.
make_scratch() {
    scratch=$1.partial
    trap 'discard "$scratch"' EXIT
    discard "$scratch"
    mkdir "$scratch"
}

discard() {
    [[ -e $1 ]] || return 0
    rm -rf -- "$1" 2>/dev/null || { chmod -R u+rwX -- "$1" && rm -rf -- "$1"; }
}

# Removes the entries that are too many or too old, and what a killed build has left.
prune_cache() {
    local used name kind
    local -A count=()
    while read -r used name; do
        kind=${name%%-*}
        case $name in
            *.partial) remove_unused "$cache/${name%.partial}" .partial ;;
            # The program writes these, and takes no lock on them.
            recipe-*) ;;
            *)
                count[$kind]=$((${count[$kind]:-0} + 1))
                # A QEMU may be in use through the user's PATH, which leaves no trace here.
                [[ $kind != qemu && $kind != bin ]] || used=$EPOCHSECONDS
                if ((${count[$kind]} > KEPT_OF_EACH_KIND || EPOCHSECONDS - ${used%.*} > KEPT_DAYS * 86400)); then
                    remove_unused "$cache/$name" ''
                fi
                ;;
        esac
    done < <(find "$cache" -mindepth 1 -maxdepth 1 -type d -name '[a-z]*-*' -printf '%T@ %f\n' 2>/dev/null | sort -rn)
}

# remove_unused ENTRY SUFFIX: removes the folder ENTRY+SUFFIX, unless it is being made or used.
remove_unused() (
    local lock use
    { exec {lock}>"$1.lock" {use}<"$1$2"; } 2>/dev/null && flock -n "$lock" && flock -n "$use" || return 0
    [[ $1.lock -ef /dev/fd/$lock ]] || return 0
    # Under the other name, a half-removed entry is not taken for a whole one.
    [[ $2 ]] || { discard "$1.partial" && mv -T "$1" "$1.partial"; } || return 0
    discard "$1.partial" && rm -f "$1.lock" || return 0
)
