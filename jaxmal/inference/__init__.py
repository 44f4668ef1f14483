"""What the data say: likelihoods, the search for estimates, and their uncertainty."""
