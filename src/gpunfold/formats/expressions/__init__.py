"""Arithmetic and cuts on columns, in the spelling of Python or of ROOT. Nothing is executed."""
