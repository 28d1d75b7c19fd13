"""What a server computes with. None of it sees a secret key."""
