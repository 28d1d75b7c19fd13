"""The parties over gRPC. Nothing is imported here, so that a client never pays for the server's imports."""
