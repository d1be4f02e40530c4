"""The four papers' algorithms, one to a file, with their equation numbers and no safeguard."""
