"""`lightning-bilevel clean`: from a folder or a CSV file to a list of suspects and a page to review them."""
