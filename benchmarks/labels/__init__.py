"""Wrong labels: our findings beside cleanlab's, and the time of `lightning-bilevel clean`."""
