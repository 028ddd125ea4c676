# shellcheck shell=bash
# What scripts/scenario and scripts/shell do first: set up, then compile while the guest is built.

top=$(dirname "$(dirname "$(readlink -f "${BASH_SOURCE[0]}")")")

# with_program ARGUMENT...: becomes this checkout's vhost-alua, with those arguments.
with_program() {
    local guest=() word previous='' compiling status=0
    for word; do
        [[ $word != -- ]] || break
        case $previous in --init | --release | --package | --linux | --qemu) guest+=("$previous" "$word") ;; esac
        case $word in --init=* | --release=* | --package=* | --linux=* | --qemu=* | --boot-from-array) guest+=("$word") ;; esac
        previous=$word
    done

    "$top/scripts/setup"
    cargo build --locked --manifest-path "$top/Cargo.toml" &
    compiling=$!
    # shellcheck disable=SC2064 # the variable is local
    trap "kill $compiling" INT TERM
    "$top/qemu/build" "${guest[@]}" >/dev/null || status=$?
    wait "$compiling" || status=3
    trap - INT TERM
    ((status == 0)) || exit "$status"
    exec cargo run --quiet --locked --manifest-path "$top/Cargo.toml" -- "$@"
}
