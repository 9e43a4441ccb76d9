"""Emulated networks: delays, outages and their cost models, wrapped around the real transport."""
