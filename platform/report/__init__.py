"""Reports: a plan is run, made into one document, and written as HTML or Word."""
