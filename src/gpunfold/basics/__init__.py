"""Helpers that every layer uses: arrays, checks of arguments, limits and progress."""
