"""The station: a state machine with no I/O, the daemon around it, and the journal."""
