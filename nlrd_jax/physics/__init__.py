"""How a picture was made: the operator `K`, the data term, the borders and the noise."""
