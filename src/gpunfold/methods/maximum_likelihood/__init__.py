"""The method `maximum_likelihood`, with and without nuisance parameters."""
