"""Minimising the quadratic model of the objective, once the batch is all the data."""
