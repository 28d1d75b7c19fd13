"""All that compares a Forest with its original."""
