"""Experiments on the Learner, and their plots."""
