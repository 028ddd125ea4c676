# shellcheck shell=bash disable=SC2034 # the scripts that source this use its variables
# What every script of the recipe needs: its folder, and how it speaks.

recipe=$(dirname "$(readlink -f "${BASH_SOURCE[0]}")")

say() {
    printf 'vhost-alua: %s\n' "$*" >&2
}

# die STATUS MESSAGE: 2 is bad usage, 3 is a guest or QEMU that cannot be had.
die() {
    say "${*:2}"
    exit "$1"
}

digest() {
    sha256sum | cut -c1-16
}

# show_progress KIND LOG: copies apt's output to LOG, and shows its status lines of that kind, one in 3 s.
show_progress() {
    local kind percent last=$SECONDS
    tee -a "$2" | while IFS=: read -r kind _ percent _; do
        [[ $kind == "$1" && $percent =~ ^[0-9]+\. ]] || continue
        ((SECONDS >= last + 3)) || continue
        last=$SECONDS
        printf '    %s%%\n' "${percent%.*}" >&2
    done
}

# Prints its arguments in order and once each, so that the order of options makes no new cache entry.
sorted() {
    printf '%s\n' "$@" | LC_ALL=C sort -u
}
