"""The verbs and their results, which join the stages."""
