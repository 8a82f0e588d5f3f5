"""Checking a model against its readings: predictive draws, likelihoods and leave-one-out."""
