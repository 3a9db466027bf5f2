"""Packet captures as a source of feedback: files, pipes and monitor-mode interfaces."""
