"""A primary user and its radio channel, at sample level."""
