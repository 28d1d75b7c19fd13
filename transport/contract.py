"""What both ends of a gRPC connection agree on: names, statuses and HTTP/2 settings."""

from grpc import StatusCode

from silentwood.parties.framing import MESSAGE_BYTES
from silentwood.protos.silentwood_pb2 import ClientMessage, ServerMessage

SERVICE = "silentwood.v1.Inference"
METHOD = "Converse"
ROUTING_KEY = "silentwood-keys"

STATUSES = {
    "internal": StatusCode.INTERNAL,
    "malformed": StatusCode.INVALID_ARGUMENT,
    "stale_manifest": StatusCode.FAILED_PRECONDITION,
    "unknown_keys": StatusCode.NOT_FOUND,
    "busy": StatusCode.RESOURCE_EXHAUSTED,
    "over_budget": StatusCode.RESOURCE_EXHAUSTED,
    "unauthenticated": StatusCode.UNAUTHENTICATED,
    "idle": StatusCode.DEADLINE_EXCEEDED,
    "draining": StatusCode.UNAVAILABLE,
    "no_bulk": StatusCode.ABORTED,
    "upgrade": StatusCode.UNIMPLEMENTED,
}

# A whole query must fit a stream's first window: HTTP/2's 64 KiB would cost it many round trips.
_WINDOW_BYTES = 4 << 20
_BOTH = [
    ("grpc.http2.lookahead_bytes", _WINDOW_BYTES),
    ("grpc.http2.write_buffer_size", _WINDOW_BYTES),
    ("grpc.http2.max_frame_size", 1 << 20),
    # Pings find a peer that has vanished, within 80 s: one goes out after `keepalive_time_ms` of silence, and
    # has `ping_timeout_ms` to be answered. Older releases of gRPC go by this in place of that.
    ("grpc.keepalive_timeout_ms", 20_000),
    ("grpc.http2.max_pings_without_data", 0),
]

SERVER_OPTIONS = [
    *_BOTH,
    # gRPC also pings as it receives, and on a slow link the answer waits behind megabytes of an upload.
    ("grpc.keepalive_time_ms", 20_000),
    ("grpc.http2.ping_timeout_ms", 60_000),
    ("grpc.max_receive_message_length", MESSAGE_BYTES[ClientMessage]),
    ("grpc.http2.min_ping_interval_without_data_ms", 10_000),
    ("grpc.max_connection_idle_ms", 300_000),
    ("grpc.server_handshake_timeout_ms", 20_000),
    # With SO_REUSEPORT a second server on the same port would silently take half of the clients.
    ("grpc.so_reuseport", 0),
]

CHANNEL_OPTIONS = [
    *_BOTH,
    # A host with gRPC's default settings drops a client at its third ping, so these are far apart.
    ("grpc.keepalive_time_ms", 60_000),
    ("grpc.http2.ping_timeout_ms", 20_000),
    ("grpc.max_receive_message_length", MESSAGE_BYTES[ServerMessage]),
    # gRPC's own retries would send the same ciphertexts again. Ours encrypt afresh.
    ("grpc.enable_retries", 0),
    ("grpc.service_config_disable_resolution", 1),
    ("grpc.use_local_subchannel_pool", 1),
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 1000),
]
