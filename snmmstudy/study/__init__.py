"""Simulating, fanning out, storing replicates, and measuring performance."""
