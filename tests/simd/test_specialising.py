"""A traced piece gives the bits of the compiled one, and is compiled for Numba's processor."""

import json
import os
import platform
import subprocess
import sys

import numba
import numpy as np
import pytest

from fsu_dask.simd import specialising
from fsu_dask.simd.compile import inlined
from fsu_dask.simd.lanes import WIDTH, address, entry, load, multiply_add, splat, store
from fsu_dask.simd.specialising import FLOAT_ARRAY, INTEGER, Specialised, run_specialised

PARAMETERS = [FLOAT_ARRAY, INTEGER]
JOB = """
import json
import numba, numpy as np
from llvmlite import binding

machines, create = [], binding.Target.create_target_machine

def noting(target, cpu="", features="", **options):
    machines.append((cpu, features))
    return create(target, cpu, features, **options)

binding.Target.create_target_machine = noting
import fsu_dask as fsu
from fsu_dask.stages.sums import depositing
from fsu_dask.stages.sweep import unrolling

x = np.random.default_rng(0).normal(size=(3000, 2))
general, n_before = fsu.density(x, bandwidth=0.5, grid=20), len(machines)
depositing._COMPILING, unrolling._FIXED_COST, unrolling._COST_PER_TERM = 1, 1, 0
assert fsu.density(x, bandwidth=0.5, grid=20).identical(general)
print(json.dumps([machines[:n_before], machines[n_before:]]))
"""


@inlined
def horner(table, values, count):
    for first in range(0, count, WIDTH):
        total = splat(0.0)
        for term in range(len(table)):
            if entry(table, term):
                total = multiply_add(total, load(values, first), splat(entry(table, term) * 0.1))
        store(values, first, total)


@numba.njit
def run(code, table, values):
    if code:
        run_specialised(code, (address(values), len(values)))
    else:
        horner(table, values, len(values))


def compiled_for(table):
    code = Specialised()
    code.compile_if_due(1, horner.py_func, [table], PARAMETERS)
    return code


@pytest.mark.parametrize("n_vectors", [0, 1, 5])
def test_a_traced_piece_gives_the_same_bits(n_vectors):
    table = np.array([3, 0, -7, 1, 0, 2])
    code, general = compiled_for(table), np.random.default_rng(0).normal(size=n_vectors * WIDTH)
    specialised, expected = general.copy(), np.polyval(0.1 * table[table != 0], general)
    run(0, table, general)
    run(code.address, 0 * table, specialised)  # the code no longer reads the table
    np.testing.assert_array_equal(specialised, general)
    np.testing.assert_allclose(general, expected)


def test_code_is_compiled_once_when_the_shares_add_up():
    code, addresses = Specialised(), []
    for _ in range(4):
        code.compile_if_due(0.4, horner.py_func, [np.array([1])], PARAMETERS)
        code.count(0.4)
        addresses.append(code.address)
    assert addresses[0] == addresses[1] == 0 != addresses[2] == addresses[3]


@pytest.mark.parametrize("test", [lambda n: n, lambda n: n == 0, lambda n: n != 0, lambda n: n < 1])
def test_a_branch_on_a_value_is_refused(test):
    with pytest.raises(TypeError):
        Specialised().compile_if_due(1, lambda n: 1 if test(n) else 0, [], [INTEGER])


def test_a_whole_job_compiles_nothing_for_the_host_when_numba_is_told_of_another(tmp_path):
    environment = {name: value for name, value in os.environ.items() if "NUMBA_CPU" not in name}
    environment |= {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path)}
    done = subprocess.run(
        [sys.executable, "-c", JOB], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    general, specialised = json.loads(done.stdout)
    assert general and len(specialised) >= 3  # adding points, and the sweep's two actions
    assert all(machine == ["generic", ""] for machine in general + specialised)


@pytest.mark.parametrize(
    ("name", "features", "expected"),
    [("haswell", "+avx2", [("haswell", "+avx2")]), ("haswell", None, []), (None, "-avx", [])],
)
def test_the_host_never_fills_in_for_a_setting(monkeypatch, name, features, expected):
    processors, compile_module = [], specialising._compile

    def noting(module, *processor):
        processors.append(processor)
        return compile_module(module, "generic", "")

    monkeypatch.setattr(specialising, "_compile", noting)
    monkeypatch.setattr(numba.config, "CPU_NAME", name)
    monkeypatch.setattr(numba.config, "CPU_FEATURES", features)
    assert bool(compiled_for(np.array([1])).address) == bool(expected)
    assert processors == expected


@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="AVX belongs to x86")
def test_avx_stays_off_if_it_is_off_for_numba(monkeypatch):
    for setting, value in {"CPU_NAME": None, "CPU_FEATURES": None, "ENABLE_AVX": 0}.items():
        monkeypatch.setattr(numba.config, setting, value)
    _, features = specialising._processor()
    assert "-avx" in features and "+avx" not in features
