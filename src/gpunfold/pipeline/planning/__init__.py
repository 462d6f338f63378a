"""Which jobs a config has, with their settings and resources."""
