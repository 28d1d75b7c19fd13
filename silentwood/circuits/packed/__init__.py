"""The packed circuit."""
