"""Measurements, results and archives on disk, in every released format.

An *artefact* is an npz or JSON file that a job of the pipeline writes. Its *content* is a nest of
dicts, lists, plain values and arrays. Each `pack_…` function turns an object into such content,
and its `unpack_…` function turns that back. In both, `x and f(x)` keeps an absent part as None.
An *archive* is the zip file of `gpunfold archive`, with a config, its inputs and its results.
"""
