# shellcheck shell=bash
# Debian packages as plain folders. They are unpacked and never configured, which
# needs neither root nor namespaces, and their programs run through their own loader.
# shellcheck source=qemu/apt.sh
source "$(dirname "${BASH_SOURCE[0]}")/apt.sh"

readonly LIBRARIES=usr/lib/x86_64-linux-gnu
readonly LOADER=$LIBRARIES/ld-linux-x86-64.so.2

# debian_tree KIND SUITE PACKAGE...: sets `tree` to a folder that holds the
# packages and all they depend on.
debian_tree() {
    cached "$1-$2-$({ echo "${*:2}" && cat "$recipe/debian.sh"; } | digest)" unpack "$@"
    # shellcheck disable=SC2034 # the caller's result
    tree=$entry/tree
}

unpack() {
    local out=${*: -1} purpose="the $1"
    [[ $1 != qemu ]] || purpose=QEMU
    fetch_packages "$purpose" "$2" /dev/null "$out/debs" "${@:3:$#-3}"
    say "unpacking $purpose"
    extract "$out/debs" "$out/tree"
    rm -r "$out/debs"
    tidy "$out/tree"
}

# extract DEBS TREE: unpacks the packages in the folder DEBS into a new tree with a merged /usr.
extract() {
    local top deb
    for top in bin sbin lib lib64; do
        mkdir -p "$2/usr/$top"
        ln -s "usr/$top" "$2/$top"
    done
    for deb in "$1"/*.deb; do
        dpkg-deb --fsys-tarfile "$deb" | tar -C "$2" -xp --keep-directory-symlink --no-same-owner ||
            die 3 "cannot unpack ${deb##*/}; check the free space in $cache"
    done
}

tidy() {
    local tree=$1 link
    rm -rf "${tree:?}"/dev/* "$tree"/usr/share/{doc,info,locale,man}
    # Seen from the host, an absolute link would lead out of the tree.
    find "$tree" -type l -lname '/*' -print0 | while IFS= read -rd '' link; do
        ln -sfn "$(realpath -ms --relative-to="${link%/*}" "$tree$(readlink "$link")")" "$link"
    done
}

# in_tree TREE PROGRAM ARGUMENT...: runs a program of the tree on the host.
in_tree() {
    "$1/$LOADER" --library-path "$1/$LIBRARIES" --argv0 "${2##*/}" "$1/$2" "${@:3}"
}
