"""A zarr store at a URL, whose server may fail for a while."""

from collections.abc import AsyncIterator
from functools import partial
from http import HTTPStatus
from typing import Any

from zarr.abc.store import RangeByteRequest
from zarr.buffer import default_buffer_prototype
from zarr.storage import FsspecStore

from dtrace._data.retrying import awaited_with_retries, http_status
from dtrace._data.storage.location import Location


class RemoteStore(FsspecStore):
    """Tries each request again if that may help, and never takes a failure for a missing key."""

    @classmethod
    def at(cls, location: Location) -> FsspecStore:
        return cls.from_url(location.url, location.options, read_only=True)

    @classmethod
    def like(cls, store: FsspecStore) -> FsspecStore:
        return cls(store.fs, True, store.path, store.allowed_exceptions)

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        return await awaited_with_retries(partial(super().get, key, prototype, byte_range))

    async def exists(self, key: str) -> bool:
        # Over HTTP, fsspec's own fetches the whole file, and answers False to any failure.
        return await self.get(key, default_buffer_prototype(), RangeByteRequest(0, 1)) is not None

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        listing = partial(super().list_dir, prefix)

        async def names() -> list[str]:
            try:
                return [name async for name in listing()]
            except Exception as error:
                if http_status(error) == HTTPStatus.FORBIDDEN:  # A web server that lists nothing.
                    return []
                raise

        for name in await awaited_with_retries(names):
            yield name
