# shellcheck shell=bash disable=SC2034 # the scripts that source this use its variables
# What `build` and `launch` share: their options, and a cache whose entries are
# named after their inputs and appear whole or not at all.

recipe=$(dirname "$(readlink -f "${BASH_SOURCE[0]}")")
cache=${XDG_CACHE_HOME:-${HOME:?set HOME or XDG_CACHE_HOME}/.cache}/vhost-alua
[[ $cache == /* ]] || cache=$PWD/$cache

release=${VHOST_ALUA_RELEASE:-trixie}
qemu=${VHOST_ALUA_QEMU:-10}
kernel=
modules=
overlays=()

readonly GUEST_OPTIONS='  --release NAME  Debian release: trixie (default) or bookworm
  --qemu WHICH    10 (default), 7.2, or a QEMU program of your own
  --kernel FILE   boot this bzImage or vmlinux
  --modules DIR   its modules: lib/modules/VERSION, or an INSTALL_MOD_PATH
  --overlay DIR   lay these files over the root file system; may be repeated'

say() {
    printf 'vhost-alua: %s\n' "$*" >&2
}

# die STATUS MESSAGE: 2 is bad usage, 3 is a guest or QEMU that cannot be had.
die() {
    say "${*:2}"
    exit "$1"
}

# Takes one guest option from the front of the arguments, and sets `taken` to
# the number of words it used: 0 if the first is no guest option.
take_guest_option() {
    local name=${1%%=*} value
    taken=0
    case $name in
        --release | --qemu | --kernel | --modules | --overlay) ;;
        *) return ;;
    esac
    if [[ $1 == *=* ]]; then
        value=${1#*=} taken=1
    else
        value=${2-} taken=2
    fi
    [[ $value ]] || die 2 "$name needs a value"
    case $name in
        --release) release=$value ;;
        --qemu) qemu=$value ;;
        --kernel)
            [[ -f $value && -r $value ]] || die 2 "--kernel $value: not a readable file"
            [[ $(od -An -tx1 -j 0x202 -N4 -- "$value" 2>&1) == ' 48 64 72 53' || $(od -An -tx1 -N4 -- "$value") == ' 7f 45 4c 46' ]] ||
                die 2 "--kernel $value: neither a bzImage nor a vmlinux"
            kernel=$(realpath -- "$value")
            ;;
        --modules | --overlay)
            [[ -d $value && -r $value ]] || die 2 "$name $value: not a readable folder"
            value=$(realpath -- "$value")
            if [[ $name == --modules ]]; then modules=$value; else overlays+=("$value"); fi
            ;;
    esac
}

digest() {
    sha256sum | cut -c1-16
}

# cached NAME COMMAND...: sets `entry` to the cache's folder NAME. If that is
# missing, COMMAND fills a scratch folder, given as its last argument.
cached() {
    entry=$cache/$1
    if [[ ! -d $entry ]]; then
        mkdir -p "$cache" || die 3 "cannot create $cache; set XDG_CACHE_HOME to a folder you can write"
        (fill "$entry" "${@:2}")
    fi
    touch -c "$entry" 2>/dev/null || true
}

fill() {
    local entry=$1 lock
    scratch=$entry.partial
    exec {lock}>"$entry.lock"
    if ! flock -n "$lock"; then
        say "waiting for another build of ${entry##*/}"
        flock "$lock"
    fi
    [[ ! -d $entry ]] || return 0
    trap 'discard "$scratch"' EXIT
    discard "$scratch"
    mkdir "$scratch"
    "${@:2}" "$scratch" >&2 </dev/null
    mv -T "$scratch" "$entry"
}

discard() {
    [[ -e $1 ]] || return 0
    rm -rf -- "$1" 2>/dev/null || { chmod -R u+rwX -- "$1" && rm -rf -- "$1"; }
}
