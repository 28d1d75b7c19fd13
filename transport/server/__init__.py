"""The server's end of a gRPC connection."""
