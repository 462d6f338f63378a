"""Toys, closure and other tests of an unfolding."""
