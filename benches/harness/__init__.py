"""Servers, load and documents for the benchmarks."""
