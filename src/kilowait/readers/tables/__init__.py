"""Any file or data frame as named columns of text, and that text as numbers and times."""
