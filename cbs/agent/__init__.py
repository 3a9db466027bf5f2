"""The secondary user's side: a state machine and its loop."""
