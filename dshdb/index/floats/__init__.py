"""Float vectors: an inverted file of RaBitQ codes finds the candidates, and the stored floats give the scores."""
