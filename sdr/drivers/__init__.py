"""Radios on devices: the threads that all share, and the Pluto, SoapySDR and ZeroMQ drivers."""
