"""`cbs report`: a journal is summarised run by run, and drawn as one HTML page."""
