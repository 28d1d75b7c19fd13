"""The client's end of a gRPC connection."""
