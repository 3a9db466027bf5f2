"""PUCCH format 1: 4 to 14 symbols, in which the phase of every other one is the message."""
