"""Checks the picamera2 double's recorded signatures against the package's current release. `--write` records them.

The package cannot be imported without libcamera, so its source is read instead.
"""

import ast
import json
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

DOUBLE = Path(__file__).parent.parent / "devices" / "double"
MODULES = {"Picamera2": "picamera2/picamera2.py", "CompletedRequest": "picamera2/request.py"}


def signatures(source, kind):
    """Each method's parameters, with "=" after those that have a default. The last overload is the real one."""
    body = next(node.body for node in ast.parse(source).body if getattr(node, "name", None) == kind)
    found = {}
    for method in (node for node in body if isinstance(node, ast.FunctionDef)):
        required = len(method.args.args) - len(method.args.defaults)
        found[method.name] = [arg.arg + "=" * (place >= required) for place, arg in enumerate(method.args.args)]
    return found


def main():
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(
            [sys.executable, "-m", "pip", "download", "-q", "--no-deps", "-d", folder, "picamera2"], check=True
        )
        wheel = next(Path(folder).glob("*.whl"))
        with zipfile.ZipFile(wheel) as archive:
            real = {kind: signatures(archive.read(module), kind) for kind, module in MODULES.items()}
    double = (DOUBLE / "picamera2.py").read_text()
    used = {kind: {name: real[kind].get(name) for name in signatures(double, kind)} for kind in MODULES}
    version = wheel.name.split("-")[1]
    if "--write" in sys.argv:
        (DOUBLE / "signatures.json").write_text(json.dumps({"picamera2": version, "classes": used}, indent=1) + "\n")
    recorded = json.loads((DOUBLE / "signatures.json").read_text())["classes"]
    changed = [
        f"{kind}.{name}"
        for kind, methods in used.items()
        for name, parameters in methods.items()
        if parameters is None or parameters != recorded[kind].get(name)
    ]
    print(f"picamera2 {version}: " + (f"changed: {', '.join(changed)}" if changed else "the double's signatures match"))
    return bool(changed)


if __name__ == "__main__":
    sys.exit(main())
