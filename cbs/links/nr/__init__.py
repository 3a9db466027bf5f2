"""HARQ feedback on 5G NR PUCCH formats 0 and 1 (TS 38.211 and TS 38.213)."""
