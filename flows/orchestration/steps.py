"""Runs a function as a Prefect flow, and the pipeline's functions as its named tasks."""

import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, ParamSpec, TypeVar

from prefect import Flow, Task
from prefect.cache_policies import NO_CACHE
from prefect.client.orchestration import get_client
from prefect.client.schemas.objects import State, TaskRun
from prefect.context import FlowRunContext
from prefect.states import Cancelled

from roadrisk.flows.job import FlowParameters, Outcome
from roadrisk.flows.process.console import log, working_on
from roadrisk.flows.process.failures import is_passing
from roadrisk.flows.process.supervisor import on_interruption, release_freed_memory

Arguments = ParamSpec("Arguments")
Shard = TypeVar("Shard")
Result = TypeVar("Result")


def _worth_retrying(task: Task[..., Any], _run: TaskRun, state: State[Any]) -> bool:
    error = state.data
    passing = isinstance(error, BaseException) and is_passing(error)
    if passing:
        log.warning("%s failed and will be tried again: %s", task.name, str(error).partition("\n")[0])
    return passing


def _hide(shard: Shard) -> Callable[[], Shard]:
    """Neither Prefect nor Dask looks inside a function. Prefect's own `quote` reaches a worker as a bare tuple."""
    return lambda: shard


class Steps:
    """Tables stay out of Prefect's sight: it neither walks, hashes nor stores them."""

    def __init__(self, parameters: FlowParameters) -> None:
        self._operations = parameters.settings.operations
        self._on_dask = parameters.job.dask is not None
        self.timings_s: dict[str, float] = {}

    def compute(
        self, name: str, function: Callable[Arguments, Result], *args: Arguments.args, **kwargs: Arguments.kwargs
    ) -> Result:
        with self._timed(name):
            return self._task(name, lambda: function(*args, **kwargs), retries=0)()

    def transfer(
        self, name: str, function: Callable[Arguments, Result], *args: Arguments.args, **kwargs: Arguments.kwargs
    ) -> Result:
        """A step that reads or writes files and is safe to repeat, as it is after a passing error."""
        with self._timed(name):
            return self._task(name, lambda: function(*args, **kwargs), self._operations.retries)()

    def sharded(self, name: str, function: Callable[[Shard], Result], shards: Iterable[Shard]) -> list[Result]:
        """One task for each shard, here or on Dask. The results keep the shards' order."""
        task = self._task(name, lambda reveal: function(reveal()), self._operations.retries)
        hidden = map(_hide, shards)
        with self._timed(name):
            if self._on_dask:
                from roadrisk.flows.orchestration.dask_shards import gather

                return gather(task, hidden)
            return [task(shard) for shard in hidden]

    def _task(self, name: str, function: Callable[..., Result], retries: int) -> Task[..., Result]:
        task = Task(
            function,
            name=name,
            cache_policy=NO_CACHE,
            persist_result=False,
            retries=retries,
            retry_delay_seconds=self._operations.retry_delay_seconds,
            retry_condition_fn=_worth_retrying,
        )
        task.task_key = name
        return task

    @contextmanager
    def _timed(self, name: str) -> Iterator[None]:
        began = time.monotonic()
        with working_on(name):
            yield
        release_freed_memory()
        seconds = round(time.monotonic() - began, 2)
        self.timings_s[name] = round(self.timings_s.get(name, 0) + seconds, 2)
        log.info("%s (%.1f s)", name, seconds, extra={"step": name, "seconds": seconds})


def run_as_flow(body: Callable[[FlowParameters], Outcome], parameters: FlowParameters) -> Outcome:
    def flow_function(parameters: FlowParameters) -> Outcome:
        context = FlowRunContext.get()
        assert context is not None and context.flow_run is not None
        flow_run_id = context.flow_run.id

        def mark_cancelled(_status: int) -> None:
            with get_client(sync_client=True) as client:
                client.set_flow_run_state(flow_run_id, Cancelled(message="Interrupted by a signal."), force=True)

        with on_interruption(mark_cancelled):
            return body(parameters)

    runner = None
    if parameters.job.dask:
        from roadrisk.flows.orchestration.dask_shards import task_runner

        runner = task_runner(parameters.job.dask)
    flow = Flow(
        flow_function,
        name=f"roadrisk-{parameters.job.command}",
        description=body.__doc__,
        flow_run_name=parameters.run_id,
        task_runner=runner,
        validate_parameters=False,
        persist_result=False,
        retries=0,
    )
    return flow(parameters)
