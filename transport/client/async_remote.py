"""`connect_async`: a `Remote` for asyncio. Encryption runs on threads. Cancelling a task ends its queries."""

import asyncio
from collections.abc import AsyncIterator, Generator
from contextlib import aclosing
from typing import Any, Self, Unpack

from numpy.typing import NDArray

from silentwood.forest.order_keys import OrderKeys
from silentwood.forest.schema import Schema
from silentwood.transport.addresses import DEFAULT_ADDRESS
from silentwood.transport.client.remote import (
    Answer,
    ApplyLink,
    ConnectOptions,
    JobOptions,
    Remote,
    linked,
    unopened,
)
from silentwood.transport.client.scope import Scope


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

    @property
    def digest(self) -> str:
        return self._remote.digest

    @property
    def mark(self) -> str:
        return self._remote.mark

    @property
    def finished(self) -> NDArray[Any] | None:
        return self._remote.finished

    async def predict(self, X: Any, **options: Unpack[JobOptions]) -> NDArray[Any]:
        return await self._predict(self._remote._client.predict, X, options)

    async def predict_proba(self, X: Any, **options: Unpack[JobOptions]) -> NDArray[Any]:
        return await self._predict(self._remote._client.predict_proba, X, options)

    async def predict_raw(self, X: Any, **options: Unpack[JobOptions]) -> NDArray[Any]:
        return await self._predict(self._remote._client.predict_raw, X, options)

    def encode(self, X: Any) -> OrderKeys:
        return self._remote.encode(X)

    def stream(self, keys: OrderKeys, in_flight: int = 1) -> AsyncIterator[Answer]:
        return self._remote._in_lockstep(keys, in_flight, bulk=False).answers_async()

    def batches(self, keys: OrderKeys, in_flight: int = 1) -> AsyncIterator[Answer]:
        return self._remote._in_lockstep(keys, in_flight, bulk=True).answers_async()

    async def _predict(self, link: ApplyLink, X: Any, options: JobOptions) -> NDArray[Any]:
        rows = await asyncio.to_thread(self._remote._encode, X, options)
        with self._remote._gathering(link, rows, options) as (job, scores):
            async with aclosing(job.answers_async()) as answers:
                async for answer in answers:
                    scores.append(answer.scores)
        return linked(link, scores)


def connect_async(address: str = DEFAULT_ADDRESS, **options: Unpack[ConnectOptions]) -> AsyncRemote:
    """`connect` for asyncio: `async with connect_async(address) as remote`."""
    return AsyncRemote(unopened(address, **options))
