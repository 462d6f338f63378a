"""The kinds of systematic uncertainty: one `Source` in each module, with its rules."""
