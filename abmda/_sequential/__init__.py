"""Filters over a stream of observations, and forecasts."""
