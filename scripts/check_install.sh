#!/usr/bin/env bash
# Install the package into a new environment outside the checkout, and make an image with each
# of `generate` and `serve`.
#   quick   a wheel, on the dependencies of .venv: this is what CI runs
#   wheel   a wheel, with its own dependencies
#   git     the last commit, through pip's git support
#   oldest  the lower bounds of pyproject.toml, with the tests of `make test`
set -euo pipefail
mode=${1:?Name a mode: quick, wheel, git or oldest.}
root=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
server=
trap '[ -z "$server" ] || kill "$server" 2>/dev/null || true; rm -rf "$work"' EXIT
cd "$work"
export HF_HUB_OFFLINE=1 PICARD_DIFFUSION_CACHE="$work/timings"

"$root/.venv/bin/python" -m venv --without-pip env
install() { "$root/.venv/bin/pip" --python env/bin/python install --quiet "$@"; }
site_of() { "$1/bin/python" -c "import site; print(site.getsitepackages()[0])"; }
build_wheel() {
    "$root/.venv/bin/pyproject-build" --outdir dist "$root" >build.log 2>&1 ||
        { cat build.log >&2 && exit 1; }
}
pinned() { grep "^$1==" "$root/constraints.txt"; }
torch=$(pinned torch)

case $mode in
quick)
    build_wheel
    install --no-deps dist/*.whl
    site_of "$root/.venv" >"$(site_of env)/borrowed.pth"
    ;;
wheel)
    build_wheel
    install "$torch" "$(echo dist/*.whl)[serve]"
    ;;
# Older pips refuse a URL with no host.
git) install "$torch" "picard-diffusion[serve] @ git+file://localhost$root" ;;
oldest)
    bounds=$(sed -nE 's/^ *"(diffusers|transformers|accelerate|peft)>=([0-9.]+).*/\1==\2/p' \
        "$root/pyproject.toml")
    build_wheel
    # shellcheck disable=SC2086
    install "$torch" "$(pinned openai)" $bounds "$(echo dist/*.whl)[dev]"
    # An older transformers draws other random weights, and these bounds hold for the usual ones.
    others="not 24_steps_in_9_rounds and not (near_the_stock_run and WanPipeline:two-transformers)"
    OMP_NUM_THREADS=1 env/bin/pytest -q --numprocesses 2 --dist loadfile -m "not slow" \
        -k "$others" "$root/tests"
    ;;
*) echo "Unknown mode $mode: use quick, wheel, git or oldest." >&2 && exit 2 ;;
esac

env/bin/python -c "
import importlib.resources, sys
package = importlib.resources.files('picard_diffusion')
assert package.is_relative_to(sys.prefix) and (package / 'py.typed').exists(), package"

# The two start side by side, on a thread each, from a preset that the package must hold.
export OMP_NUM_THREADS=1 PICARD_DIFFUSION_API_KEY=
settings=(--config sd15 --model bundled --size 32 --steps 20 --window 8)
env/bin/picard-diffusion serve --port 0 "${settings[@]}" >serve.log 2>&1 &
server=$!
env/bin/picard-diffusion generate "a red sneaker" --seed 1 "${settings[@]}" -o out.png
until url=$(grep -so 'http://127.0.0.1:[0-9]*/v1' serve.log); do
    kill -0 "$server" 2>/dev/null || { cat serve.log >&2 && exit 1; }
    sleep 0.1
done
no_proxy=127.0.0.1 env/bin/python - "$url/images/generations" <<'PYTHON'
import base64, io, json, sys, urllib.request
from PIL import Image

answer = urllib.request.urlopen(sys.argv[1], b'{"prompt": "a red sneaker", "seed": 1}', 60)
served = Image.open(io.BytesIO(base64.b64decode(json.load(answer)["data"][0]["b64_json"])))
assert served.tobytes() == Image.open("out.png").tobytes(), "serve and generate differ"
print("serve made the same image.")
PYTHON
kill "$server"
wait "$server"
server=
