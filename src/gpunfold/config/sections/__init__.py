"""The config's schema: one module for each section."""
