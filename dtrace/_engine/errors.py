"""What can go wrong with a cluster, as opposed to the data."""


class ClusterError(RuntimeError):
    """The cluster cannot do the work: it is unreachable, has no workers, or has an unfit one."""


class Disruption(Exception):
    """A worker, or something it held, was lost. The work can go on without it."""


class Rebalance(Disruption):
    """Nothing was lost, but the work will end sooner if it is shared out again."""
