"""What tasks do with Python's lock held doesn't grow with their work, and compiles nothing."""

import sys
import threading
from dataclasses import replace

import dask
import dask.array
import numpy as np
import pytest
from accuracy import assert_density, assert_regression
from machines import NO_OVERHEADS, planned_for, workstation

import fsu_dask as fsu
from fsu_dask.grid import scheduling, shares, smoother
from fsu_dask.simd import specialising
from fsu_dask.stages.sums import depositing
from fsu_dask.stages.sweep import feeding, unrolling

X = np.random.default_rng(0).normal(size=(6000, 3))
Y = np.sin(X.sum(axis=1))


def count_calls(job):
    """Of Python functions. A first run makes whatever is made only once."""
    calls = []
    with dask.config.set(scheduler="synchronous"), planned_for(workstation(1)):
        job()
        sys.setprofile(lambda _frame, event, _value: event == "call" and calls.append(1))
        try:
            job()
        finally:
            sys.setprofile(None)
    return len(calls)


@pytest.mark.parametrize("d", [2, 3])
def test_further_groups_of_cells_take_no_further_python(d, monkeypatch):
    counts = []
    for at_once in (1, 1000):
        monkeypatch.setattr(shares, "_cells_at_once", lambda *_, n=at_once: n)
        counts.append(count_calls(lambda: fsu.regress(X[:, :d], Y, bandwidth=0.5, grid=40)))
    assert counts[0] < counts[1] + 80  # which is less than one call for each of the outer cells


@pytest.mark.parametrize("is_lazy", [False, True])
def test_code_is_specialised_before_the_tasks_start(is_lazy, monkeypatch):
    threads, trace = [], specialising._trace

    def noting(*arguments):
        threads.append(threading.current_thread())
        return trace(*arguments)

    monkeypatch.setattr(specialising, "_trace", noting)
    monkeypatch.setattr(depositing, "_COMPILING", 1)
    monkeypatch.setattr(unrolling, "_FIXED_COST", 1)
    monkeypatch.setattr(unrolling, "_COST_PER_TERM", 0)
    specialising.specialised_for.cache_clear()
    x = dask.array.from_array(X[:, :2], (1000, 2)) if is_lazy else X[:, :2]
    with planned_for(workstation(8), NO_OVERHEADS):
        ds = fsu.density(x, bandwidth=0.5, grid=200).compute()
    specialising.specialised_for.cache_clear()
    assert len(threads) >= 3 and set(threads) == {threading.current_thread()}
    assert_density(ds, X[:, :2], at_most=20)


@pytest.mark.parametrize("is_folded", [False, True])
@pytest.mark.parametrize("task_memory", [1, 30_000, 300_000])
def test_a_task_with_little_memory_takes_its_slabs_in_stretches(
    task_memory, is_folded, monkeypatch
):
    seen, stretches, make = [], feeding._stretches, smoother.make_schedule

    def noting(*arguments):
        seen.append(found := list(stretches(*arguments)))
        return found

    monkeypatch.setattr(feeding, "_stretches", noting)
    monkeypatch.setattr(scheduling, "_n_tensors", lambda *_: 2 * is_folded)
    monkeypatch.setattr(
        smoother, "make_schedule", lambda *a: replace(make(*a), task_memory=task_memory)
    )
    with planned_for(workstation(2), NO_OVERHEADS):
        ds = fsu.regress(X[:, :2], Y, bandwidth=1.0, grid=[100, 12])
    assert max(map(len, seen)) > 1
    if task_memory == 1 and not is_folded:
        assert any(is_streamed for own in seen for _, is_streamed in own)
    assert_regression(ds, X[:, :2], Y, 1, at_most=40)
