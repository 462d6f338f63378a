"""Reading the files that a config names into a measurement and its data.

- `analysis` is the entry point. It reads all channels, and their variations and ensembles.
- `inputs` reads one channel, with the help of `simulation` and `covariances`.
- `placing` brings a file's contents onto the analysis's bins.
- `files` reads each file once. `file_sums` lets separate jobs fill the files of a long event list.
- `overlaps` and `shared_data` find the events and the binned data that several analyses share.
- `samples` and `theory` read the inputs of the validation, and theory predictions.
- `toy` generates the events of a toy analysis, which needs no files.

A `notes` argument is a list to which warnings for the user are appended.
"""
