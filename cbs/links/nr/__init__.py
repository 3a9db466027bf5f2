"""HARQ feedback on 5G NR PUCCH format 0 (TS 38.211 and TS 38.213)."""
