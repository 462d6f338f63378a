"""The gpunfold command."""
