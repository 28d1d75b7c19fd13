"""All the code that makes, reads or uses a secret key, and nothing else."""
