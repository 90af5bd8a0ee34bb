#!/usr/bin/env bash
# Starts a private Docker engine with a test image, on Debian, and prints the settings that select them:
#
#     settings=$(.ci/docker.sh) && eval "$settings"
#
# Running it again reuses both. `.ci/docker.sh stop` stops the engine and keeps the image.
set -euo pipefail

# Not $TMPDIR: a socket's path may be only about 100 bytes long.
state=${CONVO_DOCKER_STATE:-/tmp/convo-docker}
image=convo-sandbox-test:1
export DOCKER_HOST="unix://$state/docker.sock"
export PATH="$PATH:/usr/sbin:/sbin"

exec 3>&1 1>&2

fail() { echo ".ci/docker.sh: $*"; exit 1; }
answers() { docker version >/dev/null 2>&1; }

install_packages() {
    if command -v dockerd >/dev/null && command -v docker >/dev/null && command -v debootstrap >/dev/null; then
        return
    fi
    apt-get update -qq
    DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends docker.io debootstrap
}

start_engine() {
    answers && return
    rm -f "$state/docker.pid"
    echo '{}' >"$state/daemon.json"
    # No bridge and no firewall rules: this engine must not touch the machine's network.
    setsid dockerd --host "$DOCKER_HOST" --config-file "$state/daemon.json" \
        --data-root "$state/data" --exec-root "$state/run" --pidfile "$state/docker.pid" \
        --group "$(id -gn "${SUDO_USER:-root}")" \
        --bridge=none --iptables=false --ip-forward=false --ip-masq=false \
        >"$state/dockerd.log" 2>&1 </dev/null 3>&- 9>&- &
    for _ in $(seq 240); do
        answers && return
        sleep 0.25
    done
    tail -n 20 "$state/dockerd.log"
    fail "the engine did not start; its log is $state/dockerd.log"
}

make_image() {
    docker image inspect "$image" >/dev/null 2>&1 && return
    local root="$state/rootfs"
    rm -rf --one-file-system "$root"
    debootstrap --variant=minbase --include=python3,python3-pip bookworm "$root" ${DEBIAN_MIRROR:+"$DEBIAN_MIRROR"} \
        >"$state/debootstrap.log" 2>&1 || fail "debootstrap failed; its log is $state/debootstrap.log"
    rm -rf "$root"/var/cache/apt/archives/*.deb "$root"/var/lib/apt/lists/* "$root"/usr/share/{doc,man,locale}
    tar -C "$root" -c . | docker import - "$image" >/dev/null
    rm -rf --one-file-system "$root"
}

if [ "$(id -u)" != 0 ]; then
    exec sudo --preserve-env=CONVO_DOCKER_STATE,DEBIAN_MIRROR "$0" "$@" >&3
fi

mkdir -p -m 711 "$state"
[ -O "$state" ] && [ ! -L "$state" ] || fail "$state is someone else's; set CONVO_DOCKER_STATE to another folder"
exec 9>"$state/lock"
flock 9

if [ "${1:-}" = stop ]; then
    if answers; then
        pid=$(cat "$state/docker.pid")
        kill "$pid"
        # An engine that is still closing would remove the next one's files.
        for _ in $(seq 300); do
            [ -e "$state/docker.pid" ] || break
            sleep 0.1
        done
    fi
    exit
fi

install_packages
start_engine
make_image
echo "export DOCKER_HOST=$DOCKER_HOST CONVO_SANDBOX_IMAGE=$image" >&3
