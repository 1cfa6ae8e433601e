"""Map-reduce over the chunks of a data set, on local threads or on a Dask cluster."""

from dtrace._data.limits import driver_memory
from dtrace._engine.cluster.connect import connect, local_cluster
from dtrace._engine.engine import Engine
from dtrace._engine.errors import ClusterError
from dtrace._engine.execution.process import Process
from dtrace._engine.items import map_items
from dtrace._engine.threads import local_map, local_threads

__all__ = [
    "ClusterError",
    "Engine",
    "Process",
    "connect",
    "driver_memory",
    "local_cluster",
    "local_map",
    "local_threads",
    "map_items",
]
