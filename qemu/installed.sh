# shellcheck shell=bash
# Debian packages installed in full, without root. Their scripts run in a user namespace that has
# one user, under fakeroot. Each tree therefore comes with a list of the owners and modes that its
# files should have.
# shellcheck source=qemu/debian.sh
source "$(dirname "${BASH_SOURCE[0]}")/debian.sh"

readonly BASE_PACKAGES=('?essential' apt fakeroot mawk)

# Sets `sandbox` to a bubblewrap command that gives no network and no file of the machine. The
# options that mount a root follow it, then SANDBOX_MOUNTS.
find_sandbox() {
    local tree entry said
    debian_tree sandbox trixie bubblewrap
    sandbox=("$tree/$LOADER" --library-path "$tree/$LIBRARIES" "$tree/usr/bin/bwrap"
        --unshare-all --unshare-user --uid 0 --gid 0 --cap-drop ALL --hostname guest --die-with-parent --new-session
        --clearenv --setenv PATH /usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin --setenv HOME /tmp --setenv LANG C.UTF-8)
    said=$("${sandbox[@]}" --ro-bind "$tree/usr" /usr "${SANDBOX_MOUNTS[@]}" "/$LOADER" --version 2>&1) ||
        die 3 "--init systemd and --build need a user namespace, which this machine refuses ($said);" \
            "on Ubuntu set kernel.apparmor_restrict_unprivileged_userns=0, and run a container with --privileged"
}
readonly SANDBOX_MOUNTS=(--proc /proc --dev /dev --tmpfs /tmp)

# in_root ROOT [BUBBLEWRAP OPTION]... COMMAND...: runs a command with that folder as its root.
in_root() {
    "${sandbox[@]}" --bind "$1" / "${SANDBOX_MOUNTS[@]}" --chdir / "${@:2}"
}

# installed_base SUITE: sets `tree` to the least Debian that can install more.
installed_base() {
    tree=
    add_layer base 'the base system' "$1" "${BASE_PACKAGES[@]}"
}

# add_layer KIND PURPOSE SUITE PACKAGE...: sets `tree` to a copy of itself with those packages
# installed. Its list of owners is $tree/../owners.
add_layer() {
    local key
    key=$({ echo "${tree#"$cache"} ${*:3}" && cat "$recipe"/{installed.sh,install-packages}; } | digest)
    cached "$1-$3-$key" install_layer "$tree" "${@:2}"
    tree=$entry/tree
}

install_layer() {
    local parent=$1 purpose=$2 suite=$3 wanted=("${@:4:$#-4}") out=${*: -1} status=/dev/null
    find_sandbox
    [[ ! $parent ]] || status=$parent/var/lib/dpkg/status
    fetch_packages "$purpose" "$suite" "$status" "$out/work" "${wanted[@]}"
    say "installing $purpose"
    if [[ $parent ]]; then
        copy_tree "$parent" "$out/tree"
        cp "$parent/../owners" "$out/work"
    else
        extract "$out/work" "$out/tree"
    fi
    cp "$recipe/install-packages" "$out/work"
    # A real chown would fail with EINVAL here, which fakeroot does not expect.
    in_root "$out/tree" --bind "$out/work" /tmp/work --setenv FAKEROOTDONTTRYCHOWN 1 \
        fakeroot-sysv sh /tmp/work/install-packages 2>&1 | show_progress pmstatus "$out/log" || {
        grep -v '^pmstatus' "$out/log" | tail -n 20
        die 3 "cannot install the packages for $purpose"
    }
    mv "$out/work/owners" "$out"
    rm -r "$out/work"
}

# copy_tree FROM TO: files in /usr are replaced and never edited, so the copy can share them.
copy_tree() {
    mkdir "$2"
    cp -al "$1/usr" "$2"
    find "$1" -mindepth 1 -maxdepth 1 ! -name usr -exec cp -a -t "$2" {} +
}
