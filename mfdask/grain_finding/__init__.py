"""From orientations to grains. It knows NumPy arrays, and neither Dask nor Zarr.

1. `linking`: denoised neighbours that agree form *regions*. `merging` joins them across chunks.
2. `gaps`, `relaxing`: each region is a label. The filter and polishing label the other pixels.
3. `cleaning`: those pixels get an orientation, and each border between two labels is voted on.
4. `merging`: labels become grains, which `lookup` puts on the map and `measures` describes.

A pixel looks only at the few regions around it, so its cost is the same for any number of them.
Sums over pixels are integers, so no result depends on the chunks.
"""
