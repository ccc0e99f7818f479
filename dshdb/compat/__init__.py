"""What is kept only so that the programs, pickles and ids of earlier releases go on working."""
