"""Running a flowgraph, so that an exception in one of its blocks ends that graph and no other."""

import atexit
import os
import re
import sys
import threading
from collections.abc import Callable
from weakref import WeakKeyDictionary

from gnuradio import gr
from threadpoolctl import threadpool_limits

STOP_S = 3.0  # how long a block may take to finish what it is doing

_starting = threading.RLock()  # a graph can name its blocks only once they are running
_failures: "WeakKeyDictionary[gr.basic_block, Failure]" = WeakKeyDictionary()


class Failure:
    """Where a block leaves its exception. The scheduler would hang on it, or drop it."""

    def __init__(self, block: gr.basic_block) -> None:
        self.error: BaseException | None = None
        self.graphs_errors: list[BaseException] | None = None  # once `run` has its graph
        with _starting:
            _failures[block] = self

    def set(self, error: BaseException) -> None:
        with _starting:
            first, self.error = self.error is None, error
            if self.graphs_errors is not None:
                self.graphs_errors.append(error)
            elif first:  # a graph from Companion, which has nobody to raise it to
                print(f"Error: {error}", file=sys.stderr, flush=True)
                atexit.register(_exit_failed)


def _exit_failed() -> None:
    sys.stdout.flush()
    os._exit(1)


def _start(graph: gr.top_block, errors: list[BaseException]) -> list[Failure]:
    """Start a graph whose blocks add their exceptions to `errors`."""
    with _starting:
        graph.start()
        edges = f"{graph.edge_list()}\n{graph.msg_edge_list()}"  # lines of alias:port->alias:port
        aliases = {end.rpartition(":")[0] for end in re.split("\n|->", edges)}
        own = [failure for block, failure in list(_failures.items()) if block.alias() in aliases]
        for failure in own:
            failure.error, failure.graphs_errors = None, errors
    return own


def run(graph: gr.top_block, finished: Callable[[], bool] = lambda: False) -> None:
    """Run a flowgraph until it ends or `finished()` is true. A block's exception is raised here.

    Unlike `top_block.run`, it lets Ctrl-C through, and stops every block on each way out.
    """
    ended, errors = threading.Event(), list[BaseException]()

    def wait(own: list[Failure]) -> None:
        graph.wait()
        for failure in own:
            failure.graphs_errors = None
        ended.set()

    with threadpool_limits(1, "blas"):  # BLAS threads fight the scheduler's
        try:  # Ctrl-C may come while it starts
            threading.Thread(target=wait, args=(_start(graph, errors),), daemon=True).start()
            while not (ended.wait(0.05) or errors or finished()):
                pass
        finally:
            graph.stop()
            ended.wait(STOP_S)
    if errors:
        raise errors[0]
