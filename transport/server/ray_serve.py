"""The service as a Ray Serve application, for the extra `ray`. Each replica is a `Servicer` of its own.

The forest travels with the application, so a replica that starts later serves the same one.
"""

import logging
from collections.abc import AsyncIterable, AsyncIterator, Mapping
from typing import Any

import ray
from ray import serve
from ray.serve.config import RequestRouterConfig
from ray.serve.experimental.consistent_hash_router import ConsistentHashRouter

from silentwood.errors import InputError
from silentwood.forest.model import Forest
from silentwood.parties.server.offers import BULK_DISK_BYTES, BULK_MEMORY_BYTES
from silentwood.parties.server.party import BUDGET_WINDOW, Server
from silentwood.protos.silentwood_pb2 import ClientMessage, ServerMessage
from silentwood.transport.contract import ROUTING_KEY
from silentwood.transport.logs import JsonLines, log, logger
from silentwood.transport.security import Gate
from silentwood.transport.server.limits import DRAIN_SECONDS, MAX_STREAMS, Limits
from silentwood.transport.server.servicer import Servicer

__all__ = ["application"]

# A replica that is scaled away ends as soon as its streams have. This only bounds the wait for a batch.
_BATCH_DRAIN_SECONDS = 24 * 86400


class KeyRouter(ConsistentHashRouter):  # type: ignore[misc]
    """Sends a client's streams to the replica that holds its keys. Greetings and batches go to any."""

    async def choose_replicas(self, candidate_replicas: list[Any], pending_request: Any = None) -> Any:
        if pending_request is not None and (context := pending_request.metadata.grpc_context) is not None:
            pending_request.metadata.session_id = dict(context.invocation_metadata()).get(ROUTING_KEY, "")
        return await super().choose_replicas(candidate_replicas, pending_request)


class Replica:
    """A `Server` with a thread for each CPU that Ray gave it."""

    def __init__(
        self, forest: Forest, party: dict[str, Any], service: dict[str, Any], log_level: str
    ) -> None:
        handler = logging.StreamHandler()
        handler.setFormatter(JsonLines())
        logger.addHandler(handler)
        logger.setLevel(log_level)
        threads = max(1, int(ray.get_runtime_context().get_assigned_resources().get("CPU", 1)))
        server = Server(forest, threads=threads, **party)
        self._servicer = Servicer(server, **service)
        server.warm()
        log(logging.INFO, "ready", circuit=party["circuit"], backend=server.backend.name, threads=threads)

    # Ray finds the method, and the context, by these names.
    async def Converse(
        self, requests: AsyncIterable[ClientMessage], grpc_context: Any
    ) -> AsyncIterator[ServerMessage]:
        async for message in self._servicer.Converse(requests, grpc_context):
            yield message


def application(
    forest: Forest,
    *,
    insecure: bool = False,
    circuit: str = "packed",
    backend: str = "auto",
    revision: str = "",
    mark: bool = True,
    bulk: bool = True,
    bulk_memory_bytes: int = BULK_MEMORY_BYTES,
    bulk_disk_bytes: int = BULK_DISK_BYTES,
    tokens: Mapping[str, str] | None = None,
    budget: int | None = None,
    budget_window: float = BUDGET_WINDOW,
    key_cache_bytes: int | None = None,
    log_level: str = "info",
    **limits: Any,
) -> Any:
    """An application for `serve.run` or a Serve config, with one deployment, named `Replica`.

    The options are those of `silentwood.serve`, and `limits` are the fields of `Limits`.
    """
    if insecure is not True:
        raise InputError(
            "Ray Serve has no TLS and listens on every interface: keep its ports on a private network, "
            "then set insecure to true"
        )
    if budget is not None and tokens is None:
        raise InputError("a budget is per authenticated client: give tokens as well")
    if unknown := limits.keys() - vars(Limits()):
        raise InputError(f"{min(unknown)!r} is not an option on Ray Serve: see docs/deployment.md")
    if log_level not in ("debug", "info", "warning", "error"):
        raise InputError(f"the log level is debug, info, warning or error, not {log_level!r}")
    Gate(tokens)  # Bad tokens are named here, not by each replica in turn.
    streams = Limits(**limits).max_streams or MAX_STREAMS
    deployment = serve.deployment(
        Replica,
        # Above the replica's own limit: were Ray to hold a newcomer back, no stalled stream would give way.
        max_ongoing_requests=2 * streams,
        max_queued_requests=streams,
        graceful_shutdown_timeout_s=_BATCH_DRAIN_SECONDS if bulk else DRAIN_SECONDS,
        request_router_config=RequestRouterConfig(request_router_class=KeyRouter),
    )
    party = {
        "circuit": circuit,
        "backend": backend,
        "revision": revision,
        "mark": mark,
        "bulk": bulk,
        "bulk_memory_bytes": bulk_memory_bytes,
        "bulk_disk_bytes": bulk_disk_bytes,
        "budget": budget,
        "budget_window": budget_window,
        "key_cache_bytes": key_cache_bytes,
    }
    return deployment.bind(forest, party, {"tokens": tokens, **limits}, log_level.upper())
