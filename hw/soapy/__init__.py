"""Radios that SoapySDR drives. The library is loaded only when one is opened."""
