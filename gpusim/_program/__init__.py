"""The lowering of a model to a program that every back end runs."""
