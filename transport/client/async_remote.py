"""`connect_async`: a `Remote` for asyncio. Encryption runs on threads. Cancelling a task ends its queries."""

import asyncio
from collections.abc import AsyncIterator, Callable, Generator
from contextlib import closing
from typing import Any, Self, Unpack

from numpy.typing import NDArray

from silentwood.forest.order_keys import OrderKeys
from silentwood.forest.schema import Schema
from silentwood.transport.addresses import DEFAULT_ADDRESS
from silentwood.transport.client.connection import Scope
from silentwood.transport.client.remote import Answer, ConnectOptions, Remote, unopened


class AsyncRemote:
    """Made by `connect_async`: await it, or enter it with `async with`. Its methods are those of `Remote`."""

    def __init__(self, remote: Remote) -> None:
        self._remote = remote
        self._opened = False

    def __await__(self) -> Generator[Any, None, Self]:
        return self.__aenter__().__await__()

    async def __aenter__(self) -> Self:
        if not self._opened:
            scope = Scope()
            try:
                await asyncio.to_thread(self._remote._open, scope)
            finally:
                scope.cancel()
            self._opened = True
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def close(self) -> None:
        await asyncio.to_thread(self._remote.close)

    @property
    def schema(self) -> Schema:
        return self._remote.schema

    async def predict(self, X: Any) -> NDArray[Any]:
        return await self._predict(self._remote._client.predict, X)

    async def predict_proba(self, X: Any) -> NDArray[Any]:
        return await self._predict(self._remote._client.predict_proba, X)

    async def predict_raw(self, X: Any) -> NDArray[Any]:
        return await self._predict(self._remote._client.predict_raw, X)

    def encode(self, X: Any) -> OrderKeys:
        return self._remote.encode(X)

    async def stream(self, keys: OrderKeys, in_flight: int = 1) -> AsyncIterator[Answer]:
        with closing(self._remote._submit(keys, in_flight)) as futures:
            for future in futures:
                yield await asyncio.wrap_future(future)

    async def _predict(self, link: Callable[[Any], NDArray[Any]], X: Any) -> NDArray[Any]:
        keys = await asyncio.to_thread(self.encode, X)
        link([])
        return link([answer.scores async for answer in self.stream(keys, self._remote._in_flight)])


def connect_async(address: str = DEFAULT_ADDRESS, **options: Unpack[ConnectOptions]) -> AsyncRemote:
    """`connect` for asyncio: `async with connect_async(address) as remote`."""
    return AsyncRemote(unopened(address, **options))
