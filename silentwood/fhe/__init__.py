"""BFV: parameters, the ciphertext codec, the client's keys and the server's backends."""
