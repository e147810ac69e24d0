"""Passage times: from the question to its distribution, with all errors added up."""
