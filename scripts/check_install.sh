#!/usr/bin/env bash
# Install the package into a new environment outside the checkout, and make an image with it.
#   quick   a wheel, on the dependencies of .venv: this is what CI runs
#   wheel   a wheel, with its own dependencies
#   git     the last commit, through pip's git support
#   oldest  the lower bounds of pyproject.toml, with the whole test suite
set -euo pipefail
mode=${1:?Name a mode: quick, wheel, git or oldest.}
root=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
export HF_HUB_OFFLINE=1 PICARD_DIFFUSION_CACHE="$work/timings"

"$root/.venv/bin/python" -m venv --without-pip env
install() { "$root/.venv/bin/pip" --python env/bin/python install --quiet "$@"; }
site_of() { "$1/bin/python" -c "import site; print(site.getsitepackages()[0])"; }
build_wheel() { "$root/.venv/bin/pyproject-build" --outdir dist "$root" >build.log; }
torch=$(grep '^torch==' "$root/constraints.txt")

case $mode in
quick)
    build_wheel
    install --no-deps dist/*.whl
    site_of "$root/.venv" >"$(site_of env)/borrowed.pth"
    ;;
wheel) build_wheel && install "$torch" dist/*.whl ;;
git) install "$torch" "git+file://$root" ;;
oldest)
    bounds=$(sed -nE 's/^ *"(diffusers|transformers|accelerate|peft)>=([0-9.]+).*/\1==\2/p' \
        "$root/pyproject.toml")
    # shellcheck disable=SC2086
    build_wheel && install "$torch" $bounds "$(echo dist/*.whl)[dev]"
    env/bin/pytest -q "$root/tests"
    ;;
*) echo "Unknown mode $mode: use quick, wheel, git or oldest." >&2 && exit 2 ;;
esac

env/bin/python -c "
import importlib.resources, sys
package = importlib.resources.files('picard_diffusion')
assert package.is_relative_to(sys.prefix) and (package / 'py.typed').exists(), package"
env/bin/picard-diffusion generate "a red sneaker" --steps 20 --window 8 -o out.png
test -s out.png
