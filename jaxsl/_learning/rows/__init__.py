"""Summaries of data sets that are made of rows: some fixed, and some learned."""
