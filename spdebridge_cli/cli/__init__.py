"""Defines the command line, and prints to the terminal."""
