"""One protected receiver of the PU: its belief, budget, activity and jams."""
