"""Speed, memory and sensitivity measurements; run them with make bench."""
