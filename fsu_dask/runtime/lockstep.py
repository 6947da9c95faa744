"""Several plans of one sample, made side by side so that they share their passes over it."""

from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, ThreadPoolExecutor, wait
from itertools import islice
from queue import SimpleQueue
from typing import Any, NamedTuple, TypeVar

from dask.task_spec import TaskRef

from fsu_dask.runtime.graph import Graph, delegated

_Value = TypeVar("_Value")


class _Request(NamedTuple):
    graph: Graph
    wanted: Sequence[TaskRef]
    stage: str
    answer: Future[list[Any]]


def in_lockstep(calls: Sequence[Callable[[], _Value]]) -> list[_Value]:
    """Each call runs until it computes a graph. When all have, those are computed as one."""
    inbox: SimpleQueue[_Request | None] = SimpleQueue()
    given_up: Future[Any] = Future()

    def ask(graph: Graph, wanted: Sequence[TaskRef], stage: str) -> list[Any]:
        inbox.put(request := _Request(graph, wanted, stage, Future()))
        wait([request.answer, given_up], return_when=FIRST_COMPLETED)
        if not request.answer.done():
            raise CancelledError
        return request.answer.result()

    def run(call: Callable[[], _Value]) -> _Value:
        delegated.set(ask)
        try:
            return call()
        finally:
            inbox.put(None)

    with ThreadPoolExecutor(len(calls), "fsu-plan") as pool:
        try:
            results, n_running = [pool.submit(run, call) for call in calls], len(calls)
            while requests := [own for _ in range(n_running) if (own := inbox.get())]:
                _answer(requests)
                n_running = len(requests)
        finally:
            given_up.set_result(None)
    return [result.result() for result in results]


def _answer(requests: Sequence[_Request]) -> None:
    graph = Graph()
    for request in requests:
        graph.tasks |= request.graph.tasks
        graph.readers += request.graph.readers
    wanted = [task for request in requests for task in request.wanted]
    values = iter(graph.compute(wanted, requests[0].stage))
    for request in requests:
        request.answer.set_result(list(islice(values, len(request.wanted))))
