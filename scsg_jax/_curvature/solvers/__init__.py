"""Minimising a quadratic model of the objective, with its penalty."""
