"""Checks of the inputs. Each file has one subject, with its queries, its test and its words."""
