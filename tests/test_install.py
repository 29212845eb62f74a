"""What an installed simgrad holds and needs, and a C++ project that embeds it."""

import os
import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import simgrad as sg
from simgrad import _core
from simgrad._base.errors import imported
from support.commands import command
from support.scenarios import lopsided

ROOT = Path(__file__).parents[1]
PACKAGE = Path(_core.__file__).parent
TOOLS = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
installed = pytest.mark.skipif(
    not (PACKAGE / "cpp").exists(), reason="this simgrad was not installed from a wheel"
)


def output_of(*arguments, env=TOOLS):
    done = subprocess.run(list(map(str, arguments)), capture_output=True, text=True, env=env)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_importing_loads_no_extra():
    code = "import sys, simgrad, simgrad.traffic, simgrad._cli; print(*sys.modules)"
    loaded = {name.partition(".")[0] for name in output_of(sys.executable, "-c", code).split()}
    extras = "torch jax pandas sklearn Bio simopt sumo dask distributed cloudpickle networkx"
    assert "simgrad" in loaded
    assert not loaded & set(extras.split())


@pytest.mark.skipif(sys.platform != "linux", reason="manylinux is for Linux")
def test_the_extension_needs_only_what_manylinux_allows():
    needed = set(re.findall(r"NEEDED\s+(\S+?)\.so", output_of("objdump", "-p", _core.__file__)))
    allowed = {"libstdc++", "libm", "libgcc_s", "libc", "libpthread", "libdl", "librt"}
    assert "libc" in needed
    assert {name for name in needed - allowed if not name.startswith("ld-linux")} == set()


@pytest.mark.parametrize("isa", _core.supported_isas())
@pytest.mark.slow
def test_the_main_job_runs_on_each_instruction_set(isa, tmp_path):
    job = [
        "signals",
        "optimize",
        lopsided(tmp_path, end=300),
        "--iterations",
        "20",
        "--no-verify",
        "--out",
        tmp_path,
    ]
    output_of(sys.executable, "-m", "simgrad", *job, env=TOOLS | {"SIMGRAD_ISA": isa})
    assert (tmp_path / "plan.add.xml").exists()


@installed
def test_licences_ship():
    words = {"adept": "Apache License", "xsimd": "Redistribution", "pybind11": "Redistribution"}
    for name, word in words.items():
        assert word in (PACKAGE / "licenses" / f"{name}.txt").read_text()


@installed
def test_an_outside_project_embeds_it_and_python_optimises_that(tmp_path):
    source, build = shutil.copytree(ROOT / "examples" / "embed", tmp_path / "src"), tmp_path / "b"
    package = command("--cmake-dir").stdout.strip()
    output_of("cmake", "-S", source, "-B", build, "-G", "Ninja", f"-Dsimgrad_DIR={package}")
    output_of("cmake", "--build", build)
    basin = runpy.run_path(str(source / "optimize.py"))["Basin"](next(build.glob("libafter.*")))

    x = np.array([8.0, 2.0])
    assert basin.run(x, [1])["cost"][0] == float(output_of(build / "before"))
    above, below = (basin.vjp(x + h * np.eye(2), [1, 1], {"cost": 1})[0] for h in (1e-6, -1e-6))
    differences = (above["cost"] - below["cost"]) / 2e-6
    assert basin.vjp(x, [1], {"cost": 1})[1][0] == approx(differences, rel=1e-5)
    solution = sg.optimize(sg.Problem(basin, minimize="cost"), runs=2000, progress=False)
    assert solution.value < 0.5 * solution.start_value


@pytest.mark.parametrize(
    ("module", "advice"),
    [("pandas", "pandas"), ("sklearn.cluster", "scikit-learn"), ("Bio.Cluster", "biopython")],
)
def test_a_missing_library_is_named_as_pip_knows_it(module, advice, monkeypatch):
    monkeypatch.delitem(sys.modules, module, raising=False)
    monkeypatch.setitem(sys.modules, module.partition(".")[0], None)
    with pytest.raises(sg.SimgradError, match=f"Run: pip install {advice}$"):
        imported(module)


def test_no_advice_would_fetch_a_package_of_our_name():
    texts = [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md"), *ROOT.glob("python/**/*.py")]
    wrong = [path for path in texts if re.search(r"pip install\W+simgrad", path.read_text("utf-8"))]
    assert texts and not wrong
