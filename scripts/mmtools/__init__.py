"""The code behind libmm's tools: a package for each, and here what they share."""
