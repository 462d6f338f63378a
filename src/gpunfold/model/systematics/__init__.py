"""The kinds of systematic uncertainty, one module each, and how they are built."""
