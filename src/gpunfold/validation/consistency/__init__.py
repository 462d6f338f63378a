"""Tests of a result that need no study with many toys."""
