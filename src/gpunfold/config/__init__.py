"""Reading, merging and validating the config file."""
