"""The option `auto`: choosing the class model and the filter's settings from the field.

docs/auto.md gives the rules. `chooser` applies them, and `choice` holds what they decide. They see
only the survey's sample and a few crops, so their cost does not grow with the field.
"""
