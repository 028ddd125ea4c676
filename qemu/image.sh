# shellcheck shell=bash
# Turns a tree of Debian packages, root/ and the user's own files into the three
# files that QEMU boots: kernel, initrd and root.img.
# shellcheck source=qemu/debian.sh
source "$(dirname "${BASH_SOURCE[0]}")/debian.sh"

# What the initrd needs to mount root.img, from a virtio disk or from a LUN.
readonly ROOT_MODULES=(virtio_pci virtio_blk crc32c ext4)
readonly LUN_MODULES=(scsi_dh_alua sd_mod virtio_scsi)
# What the booted guest needs besides.
readonly OTHER_MODULES=(virtio_console sg dm_multipath dm_service_time)
# The udev rules of multipath-tools: each one's name there, and in Debian.
readonly RENAMED_RULES=(11-dm-mpath:56-dm-mpath 11-dm-parts:56-dm-parts 56-multipath:60-multipath 66-kpartx:60-kpartx)
readonly IMAGES_KEPT=8

# Sets `image` to the folder of the guest that the options describe.
find_image() {
    local packages key
    [[ $release =~ ^[a-z]+$ ]] || die 2 "--release $release: give a Debian code name, such as trixie or bookworm"
    [[ $kernel || ! $modules ]] || die 2 "--modules needs the --kernel that they were built for"
    [[ ! $modules ]] || find_module_folder
    read -rd '' -a packages <"$recipe/packages" || true
    debian_tree guest "$release" "${packages[@]}"
    key=$({
        echo "${tree##*/}"
        (cd "$recipe" && find image.sh init root -type f -print0 | LC_ALL=C sort -z | xargs -0 sha256sum)
        for own in "$kernel" "${overlays[@]}"; do
            echo "$own"
            [[ ! $own ]] || find "$own" -printf '%P %s %C@ %l\n' | LC_ALL=C sort
        done
        echo "$modules"
        [[ ! $modules ]] || module_files -printf '%P %s %C@\n' | LC_ALL=C sort
    } | digest)
    cached "image-$release-$key" make_image "$tree"
    # shellcheck disable=SC2034 # the caller's result
    image=$entry
}

find_module_folder() {
    local found
    shopt -s nullglob
    found=("$modules"/{,usr/}lib/modules/*/modules.builtin)
    shopt -u nullglob
    [[ ! -f $modules/modules.builtin ]] || return 0
    ((${#found[@]})) || die 2 "--modules $modules: no modules.builtin here or under lib/modules; give what 'make modules_install' wrote"
    mapfile -t found < <(realpath "${found[@]%/*}" | sort -u)
    ((${#found[@]} == 1)) || die 2 "--modules $modules: holds several kernels; give one of: ${found[*]}"
    modules=${found[0]}
}

# Runs a `find` action on each file of the user's modules. Links are followed, as they
# would lead nowhere in the guest, but for the two that lead to the kernel's source.
module_files() {
    (cd "$modules" && find -L . \( -path ./build -o -path ./source \) -prune -o -type f "$@")
}

make_image() {
    local tree=$1 out=$2 root=$2/root version overlay
    say "assembling the guest"
    cp -al "$tree" "$root"
    if [[ $kernel ]]; then own_kernel; else debian_kernel; fi
    configure
    for overlay in "${overlays[@]}"; do
        lay_over "$overlay"
        tidy "$root"
        rename_rules
    done
    in_tree "$tree" usr/sbin/depmod -b "$root" "$version"
    [[ ! $modules ]] || name_missing_modules
    "$tree/usr/sbin/ldconfig" -X -r "$root"
    make_initrd
    make_disk
    discard "$root"
    forget_old_images
}

# Replaces files rather than writing into them, as $root is hard links into the cache.
lay_over() {
    tar -C "$1" -c . | tar -C "$root" -x --keep-directory-symlink --no-overwrite-dir --no-same-owner
}

# Under their own names, a build's rules would run beside Debian's copies, and two of
# them before the device-mapper rule whose results they read.
rename_rules() {
    local names rules=$root/usr/lib/udev/rules.d
    for names in "${RENAMED_RULES[@]}"; do
        [[ ! -e $rules/${names%:*}.rules ]] || mv -f "$rules/${names%:*}.rules" "$rules/${names#*:}.rules"
    done
}

debian_kernel() {
    local file drivers start length unpack
    file=$(echo "$root"/boot/vmlinuz-*)
    version=${file##*/vmlinuz-}
    drivers=$root/usr/lib/modules/$version/kernel/drivers
    rm -rf "${drivers%/*}/sound"
    find "$drivers" -mindepth 1 -maxdepth 1 -regextype posix-extended \
        ! -regex '.*/(block|cdrom|char|dax|md|nvme|scsi|target|virtio)' -exec rm -r {} +

    # Unpacking a kernel takes seconds under emulation, so do it here and boot
    # through its PVH entry. The offsets are those of the x86 boot protocol.
    start=$((($(od -An -tu1 -j 0x1f1 -N1 "$file") + 1) * 512 + $(od -An -tu4 -j 0x248 -N4 "$file")))
    length=$(($(od -An -tu4 -j 0x24c -N4 "$file") - 4))
    case $(od -An -tx1 -j "$start" -N2 "$file") in
        ' fd 37') unpack=xz ;;
        ' 28 b5') unpack=zstd ;;
        *) cp "$file" "$out/kernel" && return ;;
    esac
    dd if="$file" iflag=skip_bytes,count_bytes skip="$start" count="$length" bs=1M status=none |
        in_tree "$tree" "usr/bin/$unpack" -dc >"$out/kernel"
}

own_kernel() {
    cp "$kernel" "$out/kernel"
    rm -rf "$root"/usr/lib/modules/* "${root:?}"/boot/*
    version=${modules##*/}
    local folder=$root/usr/lib/modules/${version:=0.0}
    mkdir "$folder"
    if [[ $modules ]]; then
        module_files -exec cp --parents --no-preserve=mode -t "$folder" {} +
    else
        touch "$folder"/modules.{order,builtin,builtin.modinfo}
    fi
}

# Prints how modprobe would load a module of the guest, or fails if it cannot.
show_module() {
    in_tree "$tree" usr/sbin/modprobe -C /dev/null -d "$root" -S "$version" --show-depends "$1" 2>/dev/null
}

name_missing_modules() {
    local module missing=()
    for module in virtio_pci virtio_blk ext4 "${LUN_MODULES[@]}" "${OTHER_MODULES[@]}"; do
        show_module "$module" >/dev/null || missing+=("$module")
    done
    ((${#missing[@]} == 0)) || say "warning: the kernel lacks these drivers, built in or as modules: ${missing[*]}"
}

# Does the little that the packages' install scripts would have done.
configure() {
    local applet
    lay_over "$recipe/root"
    chmod +x "$root"/usr/local/bin/* "$root"/usr/local/lib/alua/*
    ln -sf mawk "$root/usr/bin/awk"
    ln -sf ../proc/self/mounts "$root/etc/mtab"
    ln -sfn ../run "$root/var/run"
    # multipath-tools needs this library. Debian 13 renamed it, and on x86-64 changed nothing else.
    [[ -e $root/$LIBRARIES/libaio.so.1 ]] || ln -s libaio.so.1t64 "$root/$LIBRARIES/libaio.so.1"
    for applet in init reboot poweroff halt; do ln -sf ../bin/busybox "$root/usr/sbin/$applet"; done
    for applet in $("$tree/usr/bin/busybox" --list); do
        [[ -e $root/usr/bin/$applet || -e $root/usr/sbin/$applet ]] || ln -sf busybox "$root/usr/bin/$applet"
    done
}

# stage_modules LIST MODULE...: copies modules and their dependencies to the
# initrd, and names them in LIST in the order to load them.
stage_modules() {
    local module file name
    for module in "${@:2}"; do
        # One that is not listed may well be built in.
        show_module "$module" || true
    done | sed -n 's/^insmod \(.*[^ ]\) *$/\1/p' | awk '!seen[$0]++' | while IFS= read -r file; do
        name=${file##*/}
        name=${name%.ko*}.ko
        case $file in
            *.xz) in_tree "$tree" usr/bin/xz -dc "$file" ;;
            *.zst) in_tree "$tree" usr/bin/zstd -dc "$file" ;;
            *.gz) gzip -dc "$file" ;;
            *) cat "$file" ;;
        esac >"$out/stage/modules/$name"
        echo "$name"
    done >"$out/stage/modules/$1"
}

make_initrd() {
    mkdir -p "$out"/stage/{bin,dev,modules,root}
    cp "$tree/usr/bin/busybox" "$out/stage/bin"
    install -m 755 "$recipe/init" "$out/stage"
    stage_modules for-root "${ROOT_MODULES[@]}"
    stage_modules for-luns "${LUN_MODULES[@]}"
    (cd "$out/stage" && find . | bin/busybox cpio -o -H newc -R 0:0 2>/dev/null) >"$out/initrd"
    cp --remove-destination "$out/initrd" "$root/boot/initrd"
    rm -r "$out/stage"
}

make_disk() {
    local megabytes
    megabytes=$(du -sm --apparent-size "$root" | cut -f1)
    MKE2FS_CONFIG=$tree/etc/mke2fs.conf in_tree "$tree" usr/sbin/mke2fs -q -t ext4 -b 4096 -L guest \
        -O ^metadata_csum,^64bit -E lazy_itable_init=0 -d "$root" "$out/root.img" "$((megabytes * 5 / 4 + 512))M" >/dev/null
    # The files belong to whoever ran the build; in the guest they are root's.
    ((EUID == 0)) || find "$root" ! -name '*["'$'\n'']*' -printf 'sif "/%P" uid 0\nsif "/%P" gid 0\n' |
        in_tree "$tree" usr/sbin/debugfs -w -f - "$out/root.img" >/dev/null 2>&1
}

# Each rebuilt kernel or overlay makes another image.
forget_old_images() {
    local old
    find "$cache" -maxdepth 1 -type d -name 'image-*' ! -name '*.partial' -printf '%T@ %f\n' |
        sort -rn | tail -n "+$IMAGES_KEPT" | while read -r _ old; do
        rm -rf "${cache:?}/$old" "$cache/$old.lock"
    done
}
