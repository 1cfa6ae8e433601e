"""The engine's settings, which live under `dtrace` in Dask's configuration."""

from dataclasses import dataclass

import dask
from dask.utils import parse_bytes, parse_timedelta

from dtrace._data.retrying import configured_retries


@dataclass(frozen=True)
class Settings:
    """Read once on the driver and sent to the workers, so that one place configures a fit."""

    cache_bytes: int | None
    read_retries: int
    timeout: float

    @classmethod
    def from_config(cls, cache_bytes: int | None = None) -> "Settings":
        if cache_bytes is None:
            cache_bytes = dask.config.get("dtrace.cache-bytes", None)
        settings = cls(
            cache_bytes=None if cache_bytes is None else parse_bytes(cache_bytes),
            read_retries=configured_retries(),
            timeout=parse_timedelta(dask.config.get("dtrace.timeout", "60s")),
        )
        for name, value in vars(settings).items():
            if value is not None and value < 0:
                raise ValueError(f"dtrace.{name.replace('_', '-')} is negative: {value}")
        return settings
