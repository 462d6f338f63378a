"""From an analysis's settings and files to the library's objects, and on to tables."""
