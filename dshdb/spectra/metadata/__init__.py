"""What the fields of a spectrum mean: their aliases, how their values are spelled, and which compound they name."""
