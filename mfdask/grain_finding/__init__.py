"""The steps from a map of orientations to grains. They use NumPy arrays, not Dask or Zarr.

0. If the indexing has confused rotations or phases, `variants` gives each point the right one.
1. `denoising` and `linking` link neighbours with similar orientations into *regions*. This step is
   what finds the grains.
2. Each region is one label. `gaps` lists the regions that each remaining pixel may join, and
   `filtering` chooses among them with the multiplicative filter and polishing.
3. `cleaning` gives those pixels an orientation, and compares each pixel side between two regions
   with the threshold angle.
4. `grain_lookup` puts the grains on the map, and `measures`, `local_angles` and `smooth_length`
   describe them.

Two steps need the whole map, and are in `mfdask.microstructure.merging`: joining the parts of a
region that lie in different chunks, after step 1, and merging regions into grains, after step 3.

A pixel looks only at the few regions around it, so its cost does not depend on how many regions
the map has. Sums over pixels are integers, so no result depends on the chunks.
"""
