"""BFV. What both sides share is here; `client` holds the secret keys, and `backends` compute for a server."""
