"""All uses of private or undocumented names of other libraries, in one module for each library.

Such a name can vanish with any release. A function here then takes a slower or plainer way, so that
the job goes on. tests/internals/ fails in that case, and when a private name is used elsewhere.
"""
