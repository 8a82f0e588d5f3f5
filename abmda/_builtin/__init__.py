"""The models, operators and priors that come with abmda, as a plugin like any other."""
