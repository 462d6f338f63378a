"""Planning the jobs of a config, with their settings and resources."""
