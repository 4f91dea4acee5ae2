#!/bin/bash
# Build the image from HEAD and use it. `docker/check.sh offline` builds from a folder of wheels
# with the network off. Further arguments go to every build.
#
# ENGINE      docker, podman or buildah (as root); by default the first that works
# BASE_IMAGE  replaces the Dockerfile's; `debootstrap` makes one from the mirror that apt uses
set -euo pipefail

offline=false
if [[ ${1:-} == offline ]]; then offline=true && shift; fi
build_flags=("$@")
root=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
name=localhost/splitfem-check-$$
container=

fail() {
    echo "FAILED: $*" >&2
    exit 1
}

if [[ -z ${ENGINE:-} ]]; then
    for engine in docker podman buildah; do
        if "$engine" info >/dev/null 2>&1; then ENGINE=$engine && break; fi
    done
fi
: "${ENGINE:?no working docker, podman or buildah}"
if [[ $ENGINE == buildah ]]; then
    # These need neither a container runtime nor overlay mounts.
    export BUILDAH_ISOLATION=${BUILDAH_ISOLATION:-chroot} STORAGE_DRIVER=${STORAGE_DRIVER:-vfs}
fi

clean_up() {
    [[ -z $container ]] || buildah rm "$container" >/dev/null
    for tag in image base bare; do "$ENGINE" rmi "$name:$tag" >/dev/null 2>&1 || true; done
    rm -rf --one-file-system "$work"
}
trap clean_up EXIT

bootstrap() {
    local mirror
    # shellcheck disable=SC2016  # apt expands it.
    mirror=${MIRROR:-$(apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' | sed -n 1p)}
    debootstrap --variant=minbase trixie "$work/bare" "${mirror:?set MIRROR}" >/dev/null
    if [[ $ENGINE == buildah ]]; then
        local empty
        empty=$(buildah from scratch)
        buildah add --quiet "$empty" "$work/bare" /
        buildah config --env PATH=/usr/sbin:/usr/bin "$empty"
        buildah commit --quiet --rm "$empty" "$name:bare"
    else
        tar -C "$work/bare" -c . | "$ENGINE" import --change 'ENV PATH=/usr/sbin:/usr/bin' - "$name:bare"
    fi
}

# build NETWORK FLAGS...
build() {
    local command=("$ENGINE" build)
    if [[ $1 == none && $ENGINE == buildah ]]; then
        # A chroot has the network of its caller.
        command=(unshare --net sh -c 'ip link set lo up && exec "$@"' - "${command[@]}")
    elif [[ $1 == none ]]; then
        command+=(--network none)
    fi
    "${command[@]}" ${BASE_IMAGE:+--build-arg "BASE_IMAGE=$BASE_IMAGE"} "${build_flags[@]}" \
        "${@:2}" -f "$work/source/docker/Dockerfile" "$work/source"
}

# run USER [COMMAND...], where an empty user or command is the image's own
run() {
    local flags=(${1:+--user "$1"} --volume "$work/data:/data:z")
    shift
    if [[ $ENGINE != buildah ]]; then
        "$ENGINE" run --rm "${flags[@]}" "$name:image" "$@"
        return
    fi
    if (($# == 0)); then
        local default
        read -ra default < <(buildah inspect --format '{{range .OCIv1.Config.Cmd}}{{.}} {{end}}{{println}}' "$container")
        set -- "${default[@]}"
    fi
    buildah run "${flags[@]}" "$container" -- "$@"
}

# expect WHAT PATTERN USER [COMMAND...]
expect() {
    local output
    output=$(run "${@:3}") || fail "$1: status $?"
    [[ $output =~ $2 ]] || fail "$1: no match for $2 in: $output"
    echo "ok: $1"
}

mkdir "$work/source"
git -C "$root" archive HEAD | tar -x -C "$work/source"
if [[ ${BASE_IMAGE:-} == debootstrap ]]; then
    bootstrap
    BASE_IMAGE=$name:bare
fi
if $offline; then
    build default --target base -t "$name:base"
    BASE_IMAGE=$name:base
    (cd "$work/source" && "${PYTHON:-$root/.venv/bin/python}" -m pip download --quiet --dest wheels \
        --python-version 3.13 --only-binary :all: -c constraints.txt . Cython setuptools)
    build none -t "$name:image"
else
    build default -t "$name:image"
fi
[[ $ENGINE != buildah ]] || container=$(buildah from "$name:image")

# With plots/ made here, a caller who is not root can delete what the container leaves in it.
install -d -m 777 "$work/data" "$work/data/plots"
cat >"$work/data/job.toml" <<EOF
model = {kind = "black_scholes", spot = 100, vol = 0.2, rate = 0.05}
contracts = [{id = "put", kind = "option", type = "put", strike = 100, maturity = 1}]
EOF
chmod a+r "$work/data/job.toml"
stranger=54321:54321
bond='price +0\.951232'

expect "the default user is not root" '^[1-9]' "" id -u
expect "the default command is the main job" "$bond" ""
# shellcheck disable=SC2016  # The container's shell expands it.
expect "the stranger has no passwd entry and no home" '^$' $stranger \
    sh -c '! getent passwd "$(id -u)" && ! test -w "$HOME"'
expect "doctor passes" 'ok +solve' $stranger splitfem doctor
expect "mpirun starts two ranks" "$bond.*ranks +2" $stranger mpirun -n 2 python -m splitfem.cir2
expect "the main job needs no compiler" "$bond" $stranger env CC=no-compiler python -m splitfem.cir2
expect "pricing needs no compiler" 'put +5\.573' $stranger env CC=no-compiler splitfem price job.toml
expect "pricing through PETSc needs no compiler" 'put +5\.573' $stranger \
    env CC=no-compiler splitfem price job.toml --flows mfn
new_form=(python -m splitfem.cir2 --degree 10 --cells 2 --steps 1)
if run $stranger env CC=no-compiler "${new_form[@]}" 2>/dev/null; then
    fail "a new form ran without a compiler, so the last three checks show nothing"
fi
expect "a new form compiles, though the cache is read-only" 'degree 10' $stranger "${new_form[@]}"
run $stranger mpirun -n 2 splitfem price job.toml --output prices.csv --plot plots >/dev/null
# The Black-Scholes formula gives 5.573526.
grep -q '^put,5\.573' "$work/data/prices.csv" || fail "wrong price: $(cat "$work/data/prices.csv")"
compgen -G "$work/data/plots/*.png" >/dev/null || fail "no plot"
echo "ok: a mounted job file is priced and plotted"
unpinned=$(run "" pip freeze --exclude splitfem | tr _ - |
    { grep -vixFf <(tr _ - <"$work/source/constraints.txt") || true; })
[[ -z $unpinned ]] || fail "not as in constraints.txt: $unpinned"
echo "ok: every package has its pinned version"
