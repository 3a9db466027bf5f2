"""The control channel: wire messages, ZeroMQ ends and keys."""
