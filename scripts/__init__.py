"""Programs for those who work on cbs. They are not installed with it."""
