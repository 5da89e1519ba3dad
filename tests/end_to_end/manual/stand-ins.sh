# Comes before a guide's commands, and stands in for what a test cannot have: root, apt, systemd and a reader's patience.
# It runs in a mount namespace of its own, with the path of hitgate as its argument.
set -euo pipefail
cd "$(dirname "$0")"
PATH=$(dirname "$1"):$PATH:/usr/sbin:/sbin
trap 'kill $(jobs -p) 2>/dev/null || true' EXIT

sudo() { "$@"; }

# The count takes the place of Ctrl-C.
tcpdump() { command tcpdump -c 300 "$@"; }

# The test has packed its own build with the real script, which would otherwise make an optimised one.
mkdir deploy
printf '#!/bin/sh\necho hitgate.deb\n' >deploy/build-deb
chmod +x deploy/build-deb

# Unpacks the package over this namespace's view of the machine.
apt() {
    [[ $1 == install ]]
    dpkg-deb -x "$2" package
    mount -t tmpfs none /run
    local folder
    for folder in /etc /usr/share; do
        mkdir -p "/run/machine$folder"
        mount --rbind "$folder" "/run/machine$folder"
        mount -t tmpfs none "$folder"
        ln -s "/run/machine$folder"/* "$folder"
        rm -f "$folder/hitgate"
        cp -r "package$folder/hitgate" "$folder"
    done
    mount -t tmpfs none /var/lib
    mkdir /run/hitgate /var/lib/hitgate
    PATH=$PWD/package/usr/bin:$PATH
    hash -r
}

# Runs the packaged unit's command, and returns once the daemon is ready.
systemctl() {
    case $* in
    "enable --now hitgate") ;;
    "restart hitgate") kill "$daemon" && wait "$daemon" ;;
    *) echo "no stand-in for: systemctl $*" && return 1 ;;
    esac
    local start
    read -ra start < <(sed -n 's#^ExecStart=#package#p' package/lib/systemd/system/hitgate.service)
    setpriv --pdeathsig KILL "${start[@]}" &
    daemon=$!
    until hitgate ctl status >/dev/null 2>&1; do
        kill -0 "$daemon"
        sleep 0.1
    done
}

prometheus() { exec setpriv --pdeathsig KILL prometheus "$@"; }

# Waits until a query has a value, and then prints the daemon's modes as Prometheus knows them.
wait_for_graph() {
    until [[ $(promtool query instant http://127.0.0.1:9091 "$1" 2>&1) == *"=> "* ]]; do sleep 1; done
    promtool query instant http://127.0.0.1:9091 hitgate_build_info
}
