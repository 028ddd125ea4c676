# shellcheck shell=bash disable=SC2154 # the variables of options.sh
# Turns a tree of Debian packages, root/ and the user's own files into what QEMU boots: kernel,
# initrd, root.img, and the files `cmdline` and `memory`.
#
# minimal.sh or systemd.sh supplies what differs between the two kinds of guest: find_tree,
# copy_root, configure, lay_over, index_files, show_module, make_initrd, and three constants.
# shellcheck source=qemu/own-build.sh
source "$(dirname "${BASH_SOURCE[0]}")/own-build.sh"
# shellcheck source=qemu/options.sh
source "$recipe/options.sh"
# shellcheck source=qemu/kernel.sh
source "$recipe/kernel.sh"

# The udev rules of multipath-tools: each one's name there, and in Debian.
readonly RENAMED_RULES=(11-dm-mpath:56-dm-mpath 11-dm-parts:56-dm-parts 56-multipath:60-multipath 66-kpartx:60-kpartx)
readonly ROOT_UUID=a10aa10a-0000-4000-8000-000000000000

# Sets `image` to the folder of the guest that the options describe.
find_image() {
    local key own built=
    [[ ! $modules ]] || find_module_folder
    # shellcheck source=qemu/minimal.sh
    source "$recipe/$init.sh"
    find_kernel_package
    find_tree
    [[ ! $build ]] || run_own_build
    key=$({
        echo "${tree#"$cache"} ${built#"$cache"} $boot_from_array"
        (cd "$recipe" && find image.sh kernel.sh "$init"* root "root-$init" -type f -print0 | LC_ALL=C sort -z | xargs -0 sha256sum)
        for own in "$kernel" "${overlays[@]}"; do
            echo "$own"
            [[ ! $own ]] || find "$own" -printf '%P %s %C@ %l\n' | LC_ALL=C sort
        done
        echo "$modules"
        [[ ! $modules ]] || module_files -printf '%P %s %C@\n' | LC_ALL=C sort
    } | digest)
    cached "image-$release-$key" make_image
    # shellcheck disable=SC2034 # the caller's result
    image=$entry
}

make_image() {
    local out=$1 root=$1/root version overlay
    say "assembling the guest"
    copy_root
    if [[ $kernel ]]; then own_kernel; else debian_kernel; fi
    lay_over "$recipe/root"
    lay_over "$recipe/root-$init"
    chmod +x "$root"/usr/local/bin/alua-* "$root"/usr/local/lib/alua/*
    # multipath-tools needs this library. Debian 13 renamed it, and on x86-64 changed nothing else.
    [[ -e $root/$LIBRARIES/libaio.so.1 ]] || ln -s libaio.so.1t64 "$root/$LIBRARIES/libaio.so.1"
    configure
    [[ ! $built ]] || add_built_libraries "$root"
    for overlay in "${overlays[@]}" ${built:+"$built/files"}; do
        lay_over "$overlay"
        rename_rules
    done
    index_files
    [[ ! $modules ]] || name_missing_modules
    make_initrd
    make_disk
    # Debian 12's initramfs takes the UUID for that of a path, which the map keeps it from mounting.
    if $boot_from_array && [[ $release == bookworm ]]; then
        echo "${KERNEL_OPTIONS/root=UUID=$ROOT_UUID/root=/dev/mapper/mpatha}"
    else
        echo "$KERNEL_OPTIONS"
    fi >"$out/cmdline"
    echo "$MEMORY" >"$out/memory"
    ! $boot_from_array || touch "$out/root-on-array"
    discard "$root"
}

# Under their own names, a build's rules would run beside Debian's copies, and two of
# them before the device-mapper rule whose results they read.
rename_rules() {
    local names rules=$root/usr/lib/udev/rules.d
    for names in "${RENAMED_RULES[@]}"; do
        [[ ! -e $rules/${names%:*}.rules ]] || mv -f "$rules/${names%:*}.rules" "$rules/${names#*:}.rules"
    done
}

make_disk() {
    local megabytes user group mode path
    megabytes=$(du -sm --apparent-size "$root" | cut -f1)
    MKE2FS_CONFIG=$tree/etc/mke2fs.conf in_tree "$tree" usr/sbin/mke2fs -q -t ext4 -b 4096 -L guest -U "$ROOT_UUID" \
        "${FILE_SYSTEM_OPTIONS[@]}" -E lazy_itable_init=0 -d "$root" "$out/root.img" "$((megabytes * 5 / 4 + 512))M" >/dev/null
    {
        # The files belong to whoever ran the build; in the guest they are root's, unless listed.
        [[ $EUID:$(id -g) == 0:0 ]] || find "$root" ! -name '*["'$'\n'']*' -printf 'sif "/%P" uid 0\nsif "/%P" gid 0\n'
        [[ ! -e $tree/../owners ]] || while read -r user group mode path; do
            [[ -L $root$path ]] || printf 'sif "%s" %s\n' "$path" "uid $user" "$path" "gid $group" "$path" "mode 0x$mode"
        done <"$tree/../owners"
    } | in_tree "$tree" usr/sbin/debugfs -w -f - "$out/root.img" >/dev/null 2>&1
}
