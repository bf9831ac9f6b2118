"""One module a source of scenes."""
