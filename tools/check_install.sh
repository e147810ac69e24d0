#!/usr/bin/env bash
# Install Sojourn as users do, away from the checkout, and run the main job:
# from a wheel (built from the sdist) without MPI, and from a git URL (the last commit) with the embedded MPI.
set -euo pipefail
checkout=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
unset PYTHONPATH

check() { # environment, requirement, ranks
    python -m venv "$1"
    "$1/bin/pip" install -q "$2"
    export SOJOURN_CACHE=$scratch/$1/cache
    "$1/bin/sojourn" examples tree.sm
    "$1/bin/sojourn" passage tree.sm --const N=6 --source start --target finish --quantiles 0.95 \
        -n "$3" --plot "$1.png" 2>&1 | tee "$1.log"
    grep -q "^compiling kernels" "$1.log"
    grep -q "^95% by  *5.978052587 " "$1.log"
    test -s "$1.png"
    "$1/bin/python" - <<'PYTHON'
import importlib, importlib.util, pkgutil
import sojourn

for module in pkgutil.walk_packages(sojourn.__path__, "sojourn."):
    importlib.import_module(module.name)
assert not any(map(importlib.util.find_spec, ("core", "cluster", "engine", "examples")))
PYTHON
}

python -m build --outdir dist "$checkout" >build.log 2>&1 || { cat build.log; exit 1; }
python - "$checkout/sojourn" dist/*.whl <<'PYTHON'
import os, sys, zipfile
from pathlib import Path

package, wheel = Path(sys.argv[1]), zipfile.ZipFile(sys.argv[2])
source = {
    str(Path(folder, name).relative_to(package.parent)): Path(folder, name).read_bytes()
    for folder, _, names in os.walk(package, followlinks=True)
    for name in names
    if not name.endswith(".pyc")
}
packed = {name: wheel.read(name) for name in wheel.namelist() if ".dist-info/" not in name}
assert {"sojourn/py.typed", "sojourn/examples/tree.sm", "sojourn/core/jit.py"} <= packed.keys()
assert packed == source, sorted({name for name, _ in packed.items() ^ source.items()})
PYTHON
check from-wheel dist/*.whl 1
check from-git "sojourn[mpich] @ git+file://localhost$checkout" 2
echo "Both installations run the main job"
