"""One loader for each library."""
