"""Model files and fitted objects, read into a Forest."""
