# shellcheck shell=bash disable=SC2034 # the scripts that source this use its variables
# The options that describe a guest, as `build` and `launch` both take them.

release=${VHOST_ALUA_RELEASE:-trixie}
qemu=${VHOST_ALUA_QEMU:-10}
init=
linux=
kernel=
modules=
packages=()
overlays=()
build=
build_packages=()
discard_build_writes=false
boot_from_array=false

readonly GUEST_OPTIONS='  --init WHICH          minimal (default), or systemd for stock Debian
  --release NAME        Debian suite: trixie (default), bookworm, trixie-backports, ...
  --package NAME        add this Debian package; may be repeated
  --linux VERSION       that kernel of the release or its backports, such as 6.16
  --kernel FILE         boot this bzImage or vmlinux
  --modules DIR         its modules: lib/modules/VERSION, or an INSTALL_MOD_PATH
  --overlay DIR         lay these files over the root file system; may be repeated
  --build COMMAND       run this in the current folder, against the release, and add what it puts in DESTDIR
  --build-package NAME  a Debian package that the build needs; may be repeated
  --discard-build-writes  the build leaves the current folder as it was
  --boot-from-array     the root file system is on a LUN, which must hold a copy of root.img
  --qemu WHICH          10 (default), 7.2, 11, or a QEMU program of your own'

# Takes one guest option from the front of the arguments, and sets `taken` to
# the number of words it used: 0 if the first is no guest option.
take_guest_option() {
    local name=${1%%=*} value
    taken=1
    case $1 in
        --boot-from-array) boot_from_array=true && return ;;
        --discard-build-writes) discard_build_writes=true && return ;;
    esac
    case $name in
        --init | --release | --package | --linux | --kernel | --modules | --overlay | --build | --build-package | --qemu) ;;
        *) taken=0 && return ;;
    esac
    if [[ $1 == *=* ]]; then
        value=${1#*=}
    else
        value=${2-} taken=2
    fi
    [[ $value ]] || die 2 "$name needs a value"
    case $name in
        --init) init=${value,,} ;;
        --release) release=$value ;;
        --linux) linux=$value ;;
        --build) build=$value ;;
        --qemu) qemu=$value ;;
        --package | --build-package)
            [[ ${value,,} =~ ^[a-z0-9][a-z0-9+.-]+$ ]] || die 2 "$name ${value@Q}: give the name of one Debian package"
            if [[ $name == --package ]]; then packages+=("${value,,}"); else build_packages+=("${value,,}"); fi
            ;;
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

check_guest_options() {
    [[ ${release,,} =~ ^[a-z]+(-[a-z]+)*$ ]] ||
        die 2 "--release $release: give a Debian code name, such as trixie, bookworm or trixie-backports"
    release=${release,,}
    if $boot_from_array; then
        [[ ${init:=systemd} == systemd ]] || die 2 "--boot-from-array needs Debian's initramfs, and so --init systemd"
    fi
    [[ ${init:=minimal} =~ ^(minimal|systemd)$ ]] || die 2 "--init $init: give minimal or systemd"
    [[ ! $linux || $linux =~ ^[0-9][0-9a-z.+-]{0,40}$ ]] || die 2 "--linux $linux: give a version, such as 6.16 or 6.16.12"
    [[ ! $linux || ! $kernel ]] || die 2 "give --linux or --kernel, not both"
    [[ $kernel || ! $modules ]] || die 2 "--modules needs the --kernel that they were built for"
    [[ $build ]] || ((${#build_packages[@]} == 0)) || die 2 "--build-package needs --build"
}
