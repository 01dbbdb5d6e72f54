"""Networks with one learned decay, against Adam at its best rate."""
