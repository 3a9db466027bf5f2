"""The asyncio daemon around the state machine: threads, sockets, files and signals."""
