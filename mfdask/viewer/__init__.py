"""The plugin for napari. Only the command `view` and napari itself import this package.

Only `window`, `panel` and `form` use Qt. An index or a box follows the axes of the field, and
`Placement` turns it into the axes of the layers.
"""
