# shellcheck shell=bash disable=SC2154 # the variables of options.sh
# --build: runs the user's own build with the compiler and libraries of the guest's release.
# shellcheck source=qemu/installed.sh
source "$(dirname "${BASH_SOURCE[0]}")/installed.sh"

# Sets `built` to a folder with `files`, which the build has installed, and `libraries`, which those
# link to. It is named after its content, so a build that changes nothing makes no new guest.
run_own_build() {
    local tree entry key
    [[ $PWD != / ]] || die 2 "--build runs in the current folder, which must not be /"
    installed_base "$release"
    add_layer compiler 'the compiler' "$release" build-essential pkgconf
    # shellcheck disable=SC2046 # package names have no spaces
    ((${#build_packages[@]} == 0)) || add_layer builder 'what the build needs' "$release" $(sorted "${build_packages[@]}")
    find_sandbox
    # Builds of one folder take turns, as they share its object files.
    key=$(
        set -e
        lock_entry "$cache/building-$(digest <<<"$PWD")"
        make_scratch "$cache/building-$(digest <<<"$PWD")"
        build_into "$scratch" >&2 </dev/null
        key=$(tar -C "$scratch/result" -c --sort=name --mtime=@0 --numeric-owner . | digest)
        cached "built-$key" mv -T "$scratch/result"
        echo "$key"
    )
    cached "built-$key" die 3 "the result of --build has gone from"
    # shellcheck disable=SC2034 # the caller's result
    built=$entry
}

build_into() {
    local out=$1 folder=(--bind "$PWD" "$PWD")
    ! $discard_build_writes || folder=(--overlay-src "$PWD" --tmp-overlay "$PWD")
    # The root is read-only, so that an install which ignores DESTDIR fails. The current folder keeps
    # its path, which error messages and debugging information name.
    cp -al "$tree" "$out/root"
    mkdir -p "$out"/result/{files,libraries} "$out/root/vhost-alua"
    # shellcheck disable=SC2016 # the sandbox's shell expands it
    in_root "$out/root" sh -c 'mkdir -p -- "$0"' "$PWD"
    local inside=("${sandbox[@]}" --ro-bind "$out/root" / "${SANDBOX_MOUNTS[@]}" "${folder[@]}" --chdir "$PWD"
        --bind "$out/result" /vhost-alua --setenv DESTDIR /vhost-alua/files)

    say "building against Debian $release: $build"
    "${inside[@]}" sh -c -- "$build" || die 3 "--build failed with exit status $?, so nothing was tested"
    [[ $(find "$out/result/files" ! -type d -print -quit) ]] || die 2 "--build installed nothing in \$DESTDIR"
    "${inside[@]}" sh -c "$(<"$recipe/copy-libraries")" sh /vhost-alua/libraries
}

# add_built_libraries ROOT: the libraries that the guest has already stay its own.
add_built_libraries() {
    local library
    for library in "$built"/libraries/*; do
        [[ ! -e $library || -e $1/$LIBRARIES/${library##*/} || -L $1/$LIBRARIES/${library##*/} ]] || cp "$library" "$1/$LIBRARIES"
    done
}
