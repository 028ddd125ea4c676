# shellcheck shell=bash disable=SC2034,SC2154 # shares variables with options.sh and image.sh
# The guest's kernel: which of Debian's, or the user's own with its modules.

# What the booted guest needs of a kernel.
readonly NEEDED_MODULES=(virtio_pci virtio_blk ext4 scsi_dh_alua sd_mod virtio_scsi virtio_console sg dm_multipath dm_service_time)

# Sets `kernel_package` to the package that --linux names.
find_kernel_package() {
    kernel_package='linux-image-amd64'
    [[ $linux ]] || return 0
    cached "linux-$release-$linux" choose_kernel
    kernel_package=$(<"$entry/package")
}

# Takes the newest match in the release, or else in its backports.
choose_kernel() {
    local out=$1 backports=${release%%-*}-backports versions version
    versions=$(kernel_versions "$release")
    if version=$(newest_match <<<"$versions"); then
        echo "linux-image-$version-amd64" >"$out/package"
        return
    fi
    # Not every release has backports.
    [[ $backports == "$release" ]] || versions=$(kernel_versions "$backports" 2>"$out/log") || cat "$out/log"
    if version=$(newest_match <<<"$versions"); then
        echo "linux-image-$version-amd64/$backports" >"$out/package"
        return
    fi
    [[ $versions ]] || versions=$(kernel_versions "$release")
    # Within a series that exists, name its versions. Otherwise name the series.
    versions=$(grep "^$(cut -d. -f1,2 <<<"$linux")\." <<<"$versions" | sed 's/+.*//' || cut -d. -f1,2 <<<"$versions")
    die 2 "--linux $linux: Debian ${release%%-*} and its backports have: $(uniq <<<"$versions" | paste -sd ' ')"
}

kernel_versions() (
    set -e
    use_suite "$1"
    apt-cache pkgnames linux-image- | sed -nE '/-(cloud|rt)-/d; s/^linux-image-([0-9].*)-amd64$/\1/p' | sort -V
)

newest_match() {
    awk -v wanted="$linux" 'index($0, wanted) == 1 && substr($0, length(wanted) + 1) !~ /^[0-9]/ { found = $0 }
        END { print found; exit found == "" }'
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

# This and own_kernel write $out/kernel, and set `version`.
debian_kernel() {
    local file start length unpack
    file=$(find "$root/boot" "$root/usr/lib/modules" -maxdepth 2 -type f -name 'vmlinuz*' -print -quit)
    version=$(find "$root/usr/lib/modules" -mindepth 1 -maxdepth 1 -printf '%f\n')
    [[ $version != *$'\n'* ]] || die 2 "--package has brought a second kernel; choose one with --linux"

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
    mkdir -p "$folder"
    if [[ $modules ]]; then
        module_files -exec cp --parents --no-preserve=mode -t "$folder" {} +
    else
        touch "$folder"/modules.{order,builtin,builtin.modinfo}
    fi
}

name_missing_modules() {
    local module missing=()
    for module in "${NEEDED_MODULES[@]}"; do
        show_module "$module" >/dev/null || missing+=("$module")
    done
    ((${#missing[@]} == 0)) || say "warning: the kernel lacks these drivers, built in or as modules: ${missing[*]}"
}
