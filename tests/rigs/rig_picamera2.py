"""Checks the picamera2 double's recorded signatures against the package's current release.

The package cannot be imported without libcamera, so its source is read instead.
`python -m tests.rigs.rig_picamera2` records them afresh.
"""

import ast
import json
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

DOUBLE = Path(__file__).parent.parent / "onboard" / "devices" / "double"
RECORDED = DOUBLE / "signatures.json"
MODULES = {"Picamera2": "picamera2/picamera2.py", "CompletedRequest": "picamera2/request.py"}


def signatures(source, kind):
    """Each method's parameters, with "=" after those that have a default. The last overload is the real one."""
    body = next(node.body for node in ast.parse(source).body if getattr(node, "name", None) == kind)
    found = {}
    for method in (node for node in body if isinstance(node, ast.FunctionDef)):
        required = len(method.args.args) - len(method.args.defaults)
        found[method.name] = [arg.arg + "=" * (place >= required) for place, arg in enumerate(method.args.args)]
    return found


def real_signatures(folder):
    """The real package's version, and its signature of each method that the double has."""
    subprocess.run([sys.executable, "-m", "pip", "download", "-q", "--no-deps", "-d", folder, "picamera2"], check=True)
    wheel = next(Path(folder).glob("*.whl"))
    with zipfile.ZipFile(wheel) as archive:
        real = {kind: signatures(archive.read(module), kind) for kind, module in MODULES.items()}
    double = (DOUBLE / "picamera2.py").read_text()
    used = {kind: {name: real[kind][name] for name in signatures(double, kind)} for kind in MODULES}
    return {"picamera2": wheel.name.split("-")[1], "classes": used}


def test_the_double_has_the_real_packages_signatures(tmp_path):
    assert real_signatures(tmp_path)["classes"] == json.loads(RECORDED.read_text())["classes"]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        RECORDED.write_text(json.dumps(real_signatures(scratch), indent=1) + "\n")
