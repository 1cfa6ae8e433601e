"""Several fits that share their passes, whatever their solvers.

Each fit is a coroutine: it runs until it asks for a pass, and once all have asked, one pass answers
them all. A solver's calls cannot be suspended in any other way, so a coroutine is a thread, but
only one of them runs at a time, and always in the same order.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextvars import ContextVar, copy_context
from dataclasses import dataclass, replace
from functools import partial
from queue import SimpleQueue
from threading import Thread
from typing import Any, NamedTuple, TypeVar

from dtrace._risks.passes.blocks import Block
from dtrace._risks.passes.sweeps import EngineSweep, Mapper, Sweep, add, for_arithmetic

T = TypeVar("T")
# Rows are held until every fit has seen them. Each group costs a fit one more sum of d x K arrays.
GROUP_BYTES = 2**25


class _Request(NamedTuple):
    mapper: Mapper
    split: int | None


class _Abandoned(BaseException):
    """Unwinds a fit whose answer will never come."""


class _Coroutine:
    """`resume` runs the job up to its next `ask`, and returns None once it has its `result`."""

    def __init__(self, job: Callable[[], Any], count: int) -> None:
        self.result: Any = None
        self._answers: SimpleQueue[Any] = SimpleQueue()
        self._requests: SimpleQueue[Any] = SimpleQueue()
        self._thread = Thread(target=copy_context().run, args=(self._run, job, count), daemon=True)
        self._thread.start()

    def resume(self, answer: Any) -> _Request | None:
        self._answers.put(answer)
        return _taken(self._requests)

    def ask(self, request: _Request) -> Any:
        self._requests.put(request)
        return _taken(self._answers)

    def close(self) -> None:
        self._answers.put(_Abandoned())
        self._thread.join()

    def _run(self, job: Callable[[], Any], count: int) -> None:
        _running.set(self)
        sharers.set(count)
        try:
            _taken(self._answers)
            self.result = job()
        except BaseException as error:
            self._requests.put(error)
        else:
            self._requests.put(None)


_running: ContextVar[_Coroutine | None] = ContextVar("the fit that shares passes", default=None)
#: The number of jobs in the innermost `together`, which divide the memory for their sketches.
sharers: ContextVar[int] = ContextVar("the fits that share passes", default=1)


@dataclass(frozen=True)
class SharedSweep(EngineSweep):
    """Within `together`, it waits for the other fits. Shared passes are not kept in the journal."""

    def __call__(self, mapper: Mapper, name: str) -> Any:
        if (coroutine := _running.get()) is None:
            return super().__call__(mapper, name)
        self.meter.allow_pass()
        return coroutine.ask(_Request(mapper, self.split))


def together(jobs: Sequence[Callable[[], T]], sweep: Sweep) -> list[T]:
    """The jobs' results. The engine of `sweep` answers what their `SharedSweep`s ask.

    Each job begins with the present limit on passes, and may set its own. Jobs may nest.
    """
    if len(jobs) == 1:
        return [jobs[0]()]
    assert isinstance(sweep, EngineSweep)
    shared, meter, limit = replace(sweep, split=None, journal=None), sweep.meter, sweep.meter.limit
    limits = {_Coroutine(job, len(jobs)): limit for job in jobs}
    try:
        answers: dict[_Coroutine, Any] = dict.fromkeys(limits)
        while answers:
            asked = {}
            for each in list(answers):
                meter.limit = limits[each]
                if request := each.resume(answers.pop(each)):
                    asked[each], limits[each] = request, meter.limit
            meter.limit = limit
            if asked:
                mapper = partial(_answer_all, list(asked.values()))
                answers = dict(zip(asked, shared(mapper, "shared"), strict=True))
    finally:
        for coroutine in limits:
            coroutine.close()
        meter.limit = limit
    return [coroutine.result for coroutine in limits]


def _taken(queue: SimpleQueue[Any]) -> Any:
    item = queue.get()
    if isinstance(item, BaseException):
        raise item
    return item


def _answer_all(requests: list[_Request], blocks: Iterable[Block]) -> list[Any]:
    totals: list[Any] = [None] * len(requests)
    for group in _groups(blocks):
        for i, (mapper, split) in enumerate(requests):
            part = for_arithmetic(mapper, split, group)
            totals[i] = part if totals[i] is None else add(totals[i], part)
    return totals


def _groups(blocks: Iterable[Block]) -> Iterator[list[Block]]:
    group: list[Block] = []
    size = 0
    for block in blocks:
        if size >= GROUP_BYTES:
            yield group
            group, size = [], 0
        group.append(block)
        size += block.rows.nbytes
    yield group
