"""Testing a prediction by folding it, and comparing it with the data.

- `given` checks the prediction that a user gives.
- `forward` holds the data, the response and the uncertainties, on the finest truth bins.
- `changes` holds what each systematic does to the expectation.
- `spreading` carries the prediction from the reported bins onto those.
- `link` ties a spectrum to all this, and does the test. It is the place to start reading.
"""
