"""Imports run one way, private names stay private, and the commands that need no kernels do not wait for numba."""

import ast
import functools
import subprocess
import sys

import pytest

import fieldslap
from fieldslap.cli import COMMANDS
from tests.support import ROOT

ORDER = ("hostlink", "onboard", "calibration", "fieldslap", "tests")

# Each package's parts, lowest first. A part imports only from earlier rows, so never from another in its own row.
# A module that has a row of its own is not part of its package's.
LAYERS = {
    "hostlink": [
        "model cleanup",
        "formats",
        "recording next_sample",
        "link.protocol",
        "link.robot report",
        "link.host",
        "link.pair export dashboard",
    ],
    "hostlink.formats": [
        "common",
        "board.line_shapes mavlink.detect",
        "gps tables.input_file",
        "tables.text",
        "mavlink",
        "tables",
        "board results",
        "runs",
        "bags",
    ],
    "onboard": [
        "runtime",
        "maths",
        "field devices",
        "vision",
        "frontend",
        "localisation",
        "config",
        "saved_map",
        "engine",
        "mapper replay service sim",
        "ros",
    ],
    "onboard.field": [
        "settings",
        "model variogram",
        "solver tiles.shelf",
        "budget gmrf tiles.tile",
        "rebuild",
        "tiles",
        "allocation summary",
        "multichannel",
    ],
    "onboard.ros": ["geometry listener run_folder", "publishers", "node", "service", "command"],
    "onboard.service": [
        "exposure health inbox journal kernel_cache notify origin robot_config still_frames timing",
        "worker",
        "checkpoints",
        "loop",
        "saved_maps",
        "console",
        "setup startup",
        "run",
    ],
    "calibration": ["progress", "gp refine", "fits survey", "papers"],
}
HOST_ONLY_LIBRARIES = {"matplotlib", "tomli_w", "tqdm", "pyproj", "tifffile", "python_calamine", "rosbags"}
ONLY_WHEN_USED = {"pymavlink", "rclpy", "onboard.ros", "onboard.devices.mavlink"}
HOST_ONLY_PARTS = {"hostlink.link.host", "hostlink.report", "hostlink.export", "hostlink.dashboard", "onboard.sim"}
PUBLIC_DESPITE_UNDERSCORE = {"_asdict", "_fields", "_make", "_replace", "_exit"}  # of named tuples, and of os


@functools.cache
def modules():
    """Each source module's syntax tree, by its dotted name."""
    paths = [path for package in ORDER[:-1] for path in (ROOT / package).rglob("*.py")]
    return {
        ".".join(path.relative_to(ROOT).with_suffix("").parts): ast.parse(path.read_text(encoding="utf-8"))
        for path in paths
    }


def imports(module):
    """(local name, dotted name) for all that a module imports, inside its functions too."""
    for node in ast.walk(modules()[module]):
        if isinstance(node, ast.Import):
            yield from ((alias.asname or alias.name, alias.name) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{module} has a relative import"
            yield from ((alias.asname or alias.name, f"{node.module}.{alias.name}") for alias in node.names)


def within(name, package):
    return f"{name}.".startswith(f"{package}.")


def is_private(name):
    return name.startswith("_") and not name.endswith("__") and name not in PUBLIC_DESPITE_UNDERSCORE


def defined(tree):
    """The private names that some code defines or assigns to."""
    names = {node.name for node in ast.walk(tree) if isinstance(node, ast.FunctionDef | ast.ClassDef)}
    for node in ast.walk(tree):
        if isinstance(getattr(node, "ctx", None), ast.Store):
            names.add(getattr(node, "attr", None) or getattr(node, "id", ""))
    return set(filter(is_private, names)) - {"_"}


def foreign_private_names(module):
    tree, origins = modules()[module], dict(imports(module))
    own = defined(tree)
    yield from (name for name in origins.values() if any(map(is_private, name.split("."))))
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute) and is_private(node.attr):
            if node.attr not in own or ast.unparse(node.value) in origins:
                yield node.attr
        elif isinstance(node, ast.ClassDef):
            for base in node.bases:
                first, *rest = ast.unparse(base).partition("[")[0].split(".")
                home = ".".join([origins.get(first, ""), *rest]).rpartition(".")[0]
                if home in modules():
                    yield from defined(node) & defined(modules()[home])  # overridden or assigned to


def loaded_by(code):
    script = f"import sys\n{code}\nprint(*sys.modules, file=sys.stderr)"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, cwd=ROOT, check=True)
    return set(done.stderr.split())


@pytest.mark.parametrize("package", ORDER[:-1])
def test_imports_run_one_way(package):
    forbidden = {*ORDER[ORDER.index(package) + 1 :], *["numba"] * (package == "hostlink")}
    sources = [module for module in modules() if within(module, package)]
    assert not {(module, name) for module in sources for _, name in imports(module) if name.split(".")[0] in forbidden}


@pytest.mark.parametrize("package", LAYERS)
def test_imports_run_one_way_within_a_package(package):
    rows = {f"{package}.{part}": row for row, parts in enumerate(LAYERS[package]) for part in parts.split()}

    def part_of(name):
        return next((part for part in rows if within(name, part)), None)

    upward = set()
    for module in modules():
        if within(module, package) and (part := part_of(module)):
            others = {part_of(name) for _, name in imports(module)} - {None, part}
            upward |= {f"{module} imports {other}" for other in others if rows[other] >= rows[part]}
        elif within(module, package):
            assert module.endswith(".__init__") and not list(imports(module)), f"give {module} a row in LAYERS"
    assert sorted(upward) == []


@pytest.mark.parametrize("package", ORDER[:-1])
def test_no_module_uses_anothers_private_names(package):
    found = {module: sorted(set(foreign_private_names(module))) for module in modules() if within(module, package)}
    assert {module: names for module, names in found.items() if names} == {}


def test_no_help_loads_numba_or_matplotlib():
    code = f"""
import contextlib
from fieldslap.cli import main
for words in [[], *([name] for name in {list(COMMANDS)})]:
    with contextlib.suppress(SystemExit):
        main([*words, "--help"])
"""
    loaded = loaded_by(code)
    assert {module for module, _ in COMMANDS.values()} <= loaded
    assert not loaded & {"numba", "matplotlib", "picamera2"}


def test_the_robots_loop_loads_nothing_of_the_hosts():
    loaded = loaded_by("import onboard.service.startup, onboard.engine.step")
    assert not loaded & {"matplotlib", "calibration", "picamera2"}
    assert not loaded & (HOST_ONLY_LIBRARIES | HOST_ONLY_PARTS | ONLY_WHEN_USED)


def test_every_public_name_loads():
    assert all(getattr(fieldslap, name).__name__ == name for name in fieldslap.__all__)
    assert not hasattr(fieldslap, "Engine")
