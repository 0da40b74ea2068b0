# Sourced by run and test: `ready PURPOSE` calls setup only when its work is missing or outdated.
ready() {
    local stamp=$root/.venv/ready-$1 made_in=""
    [ -f "$root/.venv/root" ] && read -r made_in <"$root/.venv/root"
    if [ "$made_in" != "$root" ] || [ ! -x /usr/bin/gnuradio-config-info ] ||
        [ ! "$stamp" -nt "$root/pyproject.toml" ] || [ ! "$stamp" -nt "$root/scripts/setup" ]; then
        "$root/scripts/setup" "$1"
    fi
}
