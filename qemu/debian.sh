# shellcheck shell=bash
# Debian packages as plain folders. They are unpacked and never configured, which
# needs neither root nor namespaces, and their programs run through their own loader.
# shellcheck source=qemu/common.sh
source "$(dirname "${BASH_SOURCE[0]}")/common.sh"

readonly LIBRARIES=usr/lib/x86_64-linux-gnu
readonly LOADER=$LIBRARIES/ld-linux-x86-64.so.2
readonly KEYRING=/usr/share/keyrings/debian-archive-keyring.gpg

# debian_tree KIND RELEASE PACKAGE...: sets `tree` to a folder that holds the
# packages and all they depend on.
debian_tree() {
    cached "$1-$2-$({ echo "${*:2}" && cat "$recipe/debian.sh"; } | digest)" unpack "$@"
    tree=$entry/tree
}

unpack() {
    local kind=$1 release=$2 packages=("${@:3:$#-3}") out=${*: -1}
    local missing=()
    command -v mmdebstrap >/dev/null || missing+=(mmdebstrap)
    [[ -f $KEYRING ]] || missing+=(debian-archive-keyring)
    ((${#missing[@]} == 0)) ||
        die 3 "the guest is built from Debian packages; install what fetches them: sudo apt-get install ${missing[*]}"
    [[ $(uname -m) == x86_64 ]] || die 3 "the guest recipe needs an x86-64 machine, not $(uname -m)"

    say "fetching the $kind packages of Debian $release (once; kept in $cache)"
    mmdebstrap --mode=chrootless --variant=extract --architectures=amd64 --keyring="$KEYRING" \
        --aptopt='APT::Sandbox::User "root"' --aptopt='Acquire::Retries "3"' \
        --include="${packages[*]}" "$release" "$out/tree" 2>&1 |
        tee "$out/log" | sed -un 's/^I: \(running apt\|downloading\|extracting\)/    \1/p' || {
        tail -n 20 "$out/log"
        ! grep -q NO_PUBKEY "$out/log" ||
            die 3 "$KEYRING lacks the keys of Debian $release; install a newer debian-archive-keyring package"
        die 3 "cannot fetch the $kind packages of Debian $release; check the release's name and the network"
    }
    tidy "$out/tree"
}

tidy() {
    local tree=$1 top link
    rm -rf "${tree:?}"/dev/* "$tree"/usr/share/{doc,info,locale,man}
    for top in bin sbin lib lib64; do
        [[ -d $tree/$top && ! -L $tree/$top ]] || continue
        mkdir -p "$tree/usr/$top"
        cp -al --remove-destination "$tree/$top/." "$tree/usr/$top"
        rm -r "${tree:?}/$top"
        ln -s "usr/$top" "$tree/$top"
    done
    # Seen from the host, an absolute link would lead out of the tree.
    find "$tree" -type l -lname '/*' -print0 | while IFS= read -rd '' link; do
        ln -sfn "$(realpath -ms --relative-to="${link%/*}" "$tree$(readlink "$link")")" "$link"
    done
}

# in_tree TREE PROGRAM ARGUMENT...: runs a program of the tree on the host.
in_tree() {
    "$1/$LOADER" --library-path "$1/$LIBRARIES" --argv0 "${2##*/}" "$1/$2" "${@:3}"
}
