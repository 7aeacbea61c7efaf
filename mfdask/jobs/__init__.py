"""Whole jobs, from what a user gave to what they get. The API and the commands only call these."""
