# shellcheck shell=sh
# Installs programs with the system's package manager. Sourced by setup, after toolchain.sh.

# The packages that hold each program. A dash means that the manager has none.
package_table="
program             apt-get                     dnf                       pacman             brew
hercules            hercules                    sdl-hercules              -                  hercules
cc                  gcc,libc6-dev               gcc                       gcc                -
make                make                        make                      make               -
rustup              rustup                      rustup                    rustup             rustup
s390x-linux-gnu-ld  binutils-s390x-linux-gnu    binutils-s390x-linux-gnu  -                  -
s390x-linux-gnu-g++ g++-s390x-linux-gnu         -                         -                  -
s3270               s3270                       x3270-text                -                  x3270
unshare             util-linux                  util-linux                util-linux         -
chromium            chromium,fonts-dejavu-core  chromium                  chromium           -
chromedriver        chromium-driver             chromedriver              chromium           -
qemu-system-s390x   qemu-system-s390x           qemu-system-s390x         qemu-system-s390x  qemu
gdb                 gdb-multiarch               gdb                       gdb                gdb
npx                 npm                         npm                       npm                node
shellcheck          shellcheck                  ShellCheck                shellcheck         shellcheck
"

manager=
for candidate in apt-get dnf pacman brew; do
    if [ -z "$manager" ] && have "$candidate"; then
        manager=$candidate
    fi
done

say() {
    echo "setup: $*" >&2
}

give_up() {
    say "$@"
    exit 1
}

# Runs a command, and shows what it said only if it fails.
quietly() {
    said=$("$@" 2>&1) && return
    printf '%s\n' "$said" >&2
    return 1
}

packages_of() {
    echo "$package_table" | awk -v program="$1" -v manager="$manager" '
        $1 == "program" { for (n = 2; n <= NF; n++) if ($n == manager) column = n }
        $1 == program && column && $column != "-" { gsub(",", " ", $column); print $column }'
}

as_root() {
    if [ "$(id -u)" -eq 0 ]; then
        "$@"
    elif have sudo; then
        sudo "$@"
    else
        echo "Installing packages needs root, and there is no sudo." >&2
        return 1
    fi
}

apt_get() {
    as_root env DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=120 "$@"
}

# One list that is out of reach does no harm. If it matters, installing fails and says so.
refresh_apt_lists() {
    [ -z "${refreshed:-}" ] || return 0
    say "refreshing apt's package lists"
    apt_get update >/dev/null 2>&1 || say "some lists could not be refreshed; going on with the rest"
    refreshed=yes
}

install_packages() {
    [ "$manager" != apt-get ] || refresh_apt_lists
    say "installing with $manager: $*"
    case $manager in
    apt-get) quietly apt_get install -y --no-remove --no-install-recommends "$@" ;;
    dnf) quietly as_root dnf install -y "$@" ;;
    pacman) quietly as_root pacman -S --needed --noconfirm "$@" ;;
    brew) quietly brew install "$@" ;;
    esac || give_up "$manager could not install $*; the reason is above"
}

# What apt-get would do to install the packages. It fails if apt does not have them all.
apt_plan() {
    LC_ALL=C apt-get install --simulate --no-install-recommends "$@" 2>/dev/null
}

apt_has() {
    refresh_apt_lists
    apt_plan "$@" >/dev/null
}

# shellcheck disable=SC2154 # toolchain.sh sets $unpacked
apt_unpack() {
    say "unpacking into $unpacked, to leave this system's own packages alone: $*"
    mkdir -p "$unpacked"
    (cd "$unpacked" && quietly apt-get -qq -o APT::Sandbox::User="$(id -un)" download "$@") ||
        give_up "apt-get could not download $*; the reason is above"
    extract_downloads
}

# Unpacks the package $1 as it is built for s390x, and fails if apt's sources do not have that.
# apt gets lists of its own for this, so the system is not given a second architecture.
apt_unpack_s390x() {
    say "unpacking into $unpacked, from apt's packages for s390x: $1"
    lists=$unpacked/lists
    mkdir -p "$lists/partial"
    apt_get_s390x update >/dev/null 2>&1 || true
    is_fetched=true
    (cd "$unpacked" && quietly apt_get_s390x download "$1") || is_fetched=false
    rm -r "$lists"
    $is_fetched && extract_downloads
}

apt_get_s390x() {
    apt-get -qq -o APT::Architecture=s390x -o APT::Architectures::=s390x -o APT::Sandbox::User="$(id -un)" \
        -o Dir::State::Lists="$lists" -o Dir::State::status=/dev/null -o Dir::Cache="$lists" "$@"
}

extract_downloads() {
    for package in "$unpacked"/*.deb; do
        dpkg-deb --extract "$package" "$unpacked"
        rm "$package"
    done
}

# Debian's Rust packages conflict with one another, as do QEMU's of different versions.
# Where the user has some already, those of ours that match the pattern $1 go to a
# folder of their own, and only their libraries are installed.
apt_install_beside() {
    family=$1
    shift
    if ! apt_plan "$@" | grep -q '^Remv '; then
        install_packages "$@"
        return
    fi
    needed=$(apt_plan "$@" | awk '$1 == "Inst" { print $2 }')
    libraries=$(echo "$needed" | grep -Ev "$family" || true)
    # shellcheck disable=SC2086 # a list of packages
    [ -z "$libraries" ] || install_packages $libraries
    # shellcheck disable=SC2046 # a list of packages
    apt_unpack $(echo "$needed" | grep -E "$family")
}
