"""The attribute ``.mf`` of xarray's objects, whether xarray or mfdask is imported first."""

import sys
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from os import PathLike

    import xarray as xr
    from matplotlib.figure import Figure


class FieldAccessor:
    """The methods of ``field.mf``, where the field is an xarray DataArray."""

    def __init__(self, field: "xr.DataArray") -> None:
        self._field = field

    def label(self, priors: Any = None, **options: Any) -> "xr.Dataset":
        """Label this field with the iterative multiplicative filter.

        This is the same as ``mfdask.label(field, priors, **options)``.

        Parameters
        ----------
        priors
            How many priors to learn from the data, such as 20, or an array with one prior per row.
            A prior is a typical value of a class. `mfdask.label` lists the other forms.
        **options
            Any keywords of `mfdask.label`, such as `weights`, `mask` and `output`.

        Returns
        -------
        xarray.Dataset
            The result, which holds ``labels`` on this field's grid and coordinates.

        Raises
        ------
        InputError
            If the field or a parameter cannot be used.

        Examples
        --------
        >>> import mfdask
        >>> import xarray as xr
        >>> field = xr.DataArray([[0.1, 0.0, 0.2, 0.9, 1.0, 0.8]] * 4, dims=("y", "x"))
        >>> result = field.mf.label([0.0, 1.0])
        >>> result["labels"].values[0].tolist()
        [0, 0, 0, 1, 1, 1]
        """
        from mfdask.api import label

        return label(self._field, priors, **options)

    def to_crystal_map(self) -> Any:
        """Convert this 2-D field of orientations to an orix CrystalMap.

        Returns
        -------
        orix.crystal_map.CrystalMap
            The map, in memory. Its phase ids count from 0, and -1 marks an unindexed point.

        Raises
        ------
        InputError
            If orix is not installed, or if the field is not a 2-D map of orientations.

        Examples
        --------
        >>> import mfdask
        >>> import numpy as np
        >>> rows = [(10, 20, 30, x, y) for y in range(2) for x in range(3)]
        >>> np.savetxt("map.txt", rows, header="phi1 Phi phi2 x y", comments="")
        >>> field = mfdask.open("map.txt", symmetry="m-3m", angle_unit="degrees")
        >>> field.mf.to_crystal_map().shape
        (2, 3)
        """
        from mfdask.io.ebsd.crystal_map import to_crystal_map

        return to_crystal_map(self._field)


class ResultAccessor:
    """The methods of ``result.mf``, where the result is a Dataset from `label` or `grains`.

    Only `label` is for other Datasets.
    """

    def __init__(self, result: "xr.Dataset") -> None:
        self._given = result

    @property
    def _result(self) -> "xr.Dataset":
        """The result, also if xarray has opened it from a netCDF file."""
        from mfdask.io.netcdf_files import restored

        return restored(self._given)

    def to_netcdf(self, path: "str | PathLike[str]", *, overwrite: bool = False) -> None:
        """Write the whole result as a netCDF-4 file, one chunk at a time.

        xarray's own ``to_netcdf`` refuses a result, because some of its attributes are nested. This
        method stores those as JSON text. mfdask reads the file as it reads a .zarr result.

        Parameters
        ----------
        path
            The file, whose name ends in .nc.
        overwrite
            Whether to replace an existing file. The old one stays until the new one is complete.

        Raises
        ------
        InputError
            If the file exists, or if h5netcdf is not installed.

        Examples
        --------
        >>> import mfdask
        >>> import numpy as np
        >>> import xarray as xr
        >>> image = np.array([[0.1, 0.0, 0.2, 0.9, 1.0, 0.8]] * 4)
        >>> mfdask.label(image, [0.0, 1.0]).mf.to_netcdf("result.nc")
        >>> xr.load_dataset("result.nc")["label_pixels"].values.tolist()
        [12, 12]
        """
        from mfdask.commands.convert import save_as_netcdf

        save_as_netcdf(self._result, path, overwrite=overwrite)

    def plot(
        self,
        view: str | None = None,
        *,
        input: Any = None,
        slices: str | None = None,
        direction: str = "z",
        region: Any = None,
        marks: Any = None,
    ) -> "Figure":
        """Draw the picture that the command ``mfdask plot`` draws.

        Parameters
        ----------
        view
            What to draw, such as ``"compare"``, ``"labels"``, ``"priors"`` or ``"entropy"``. By
            default it is the first view that the result has.
        input
            The field that the result was made from, as an array, a Dataset or a path. By default
            it is the file that the result names, if any.
        slices
            Which slices of a volume or a stack to draw, as in ``"z=12"`` or ``"time=0,time=5"``.
        direction
            The specimen direction for inverse pole figure colours: ``"x"``, ``"y"`` or ``"z"``.
        region
            The box of indices to draw, as in ``"y=100:612,x=0:512"``.
        marks
            Marks to show on the input, as an array or a path.

        Returns
        -------
        matplotlib.figure.Figure
            The picture. A notebook shows it if it is the last value of a cell.

        Raises
        ------
        InputError
            If the result has no such view or slice, or if `input` does not fit it.

        Examples
        --------
        >>> import mfdask
        >>> import numpy as np
        >>> image = np.array([[0.1, 0.0, 0.2, 0.9, 1.0, 0.8]] * 4)
        >>> mfdask.label(image, [0.0, 1.0]).mf.plot(input=image).savefig("picture.png")
        """
        from mfdask.commands.options import PictureOptions
        from mfdask.commands.pictures import figure_of

        options = PictureOptions(
            view=view, input=input, direction=direction, slices=slices, marks=marks
        )
        return figure_of(self._result, options, region)

    def label(self, priors: Any = None, **options: Any) -> "xr.Dataset":
        """Label the field that has the variables of this Dataset as its channels.

        This is the same as ``mfdask.label(dataset, priors, **options)``.

        Parameters
        ----------
        priors
            How many priors to learn from the data, or an array with one prior per row and one
            column for each variable. `mfdask.label` lists the other forms.
        **options
            Any keywords of `mfdask.label`, such as `each`, `weights` and `output`.

        Returns
        -------
        xarray.Dataset
            The result, which holds ``labels`` on the variables' grid and coordinates.

        Raises
        ------
        InputError
            If the variables do not lie on one grid, or if a parameter cannot be used.

        Examples
        --------
        >>> import mfdask
        >>> import xarray as xr
        >>> red = xr.DataArray([[0.1, 0.0, 0.2, 0.9, 1.0, 0.8]] * 4, dims=("y", "x"))
        >>> result = xr.Dataset({"red": red, "nir": 1 - red}).mf.label([[0, 1], [1, 0]])
        >>> result["labels"].values[0].tolist()
        [0, 0, 0, 1, 1, 1]
        """
        from mfdask.api import label

        return label(self._given, priors, **options)

    def assignment(self) -> "xr.DataArray":
        """Return each pixel's probability for each prior, which is the soft assignment W.

        The result must have been made with ``soft=True``. Call this method on the whole result,
        and then select the part that you need.

        Returns
        -------
        xarray.DataArray
            A lazy array with the dimensions of the grid and then ``prior``. The values of a pixel
            add up to 1. They are NaN in a masked pixel.

        Raises
        ------
        InputError
            If the result was made without ``soft=True``, or if it is only a part of the grid.

        Examples
        --------
        >>> import mfdask
        >>> import numpy as np
        >>> image = np.array([[0.1, 0.0, 0.2, 0.9, 1.0, 0.8]] * 4)
        >>> assignment = mfdask.label(image, [0.0, 1.0], soft=True).mf.assignment()
        >>> assignment.shape
        (4, 6, 2)
        >>> assignment.values[0, 0].round(2).tolist()
        [1.0, 0.0]
        """
        from mfdask.labelling.assignment import assignment

        return assignment(self._result)

    def field(self) -> "xr.DataArray":
        """Return the input with each pixel replaced by its prior.

        This removes the noise and fills the missing pixels. For a result of `mfdask.grains`, the
        method returns the cleaned map of orientations.

        Returns
        -------
        xarray.DataArray
            A field on the input's grid. It is lazy, except for a result of `mfdask.grains` that
            is in memory.

        Raises
        ------
        InputError
            If the priors are not values of the input, as for textures, distances, probabilities
            and logits.

        Examples
        --------
        >>> import mfdask
        >>> import numpy as np
        >>> image = np.array([[0.1, 0.0, 0.2, 0.9, 1.0, 0.8]] * 4)
        >>> image[0, 1] = np.nan
        >>> mfdask.label(image, [0.0, 1.0]).mf.field().values[0].tolist()
        [0.0, 0.0, 0.0, 1.0, 1.0, 1.0]
        """
        from mfdask.jobs.exporting import field_of

        return field_of(self._result)

    def to_crystal_map(self) -> Any:
        """Convert the 2-D map of orientations that `field` returns to an orix CrystalMap.

        Returns
        -------
        orix.crystal_map.CrystalMap
            The map, in memory. For a result of `mfdask.grains`, it has the property ``grain_id``.

        Raises
        ------
        InputError
            If orix is not installed, or if the result is not that of a 2-D map of orientations.

        Examples
        --------
        This map has two cubic grains that are 30° apart.

        >>> import mfdask
        >>> import numpy as np
        >>> half = np.radians(30) / 2
        >>> quaternions = np.zeros((10, 20, 4))
        >>> quaternions[:, :8] = 1, 0, 0, 0
        >>> quaternions[:, 8:] = np.cos(half), 0, 0, np.sin(half)
        >>> xmap = mfdask.grains(quaternions, symmetry="m-3m").mf.to_crystal_map()
        >>> np.bincount(xmap.prop["grain_id"]).tolist()
        [80, 120]
        """
        from mfdask.io.ebsd.crystal_map import to_crystal_map

        ids = {name: self._result[name] for name in ("grain_id",) if name in self._result}
        return to_crystal_map(self.field().assign_coords(ids))


def _register(xarray: ModuleType) -> None:
    if not hasattr(xarray.DataArray, "mf"):
        xarray.register_dataarray_accessor("mf")(FieldAccessor)
        xarray.register_dataset_accessor("mf")(ResultAccessor)


class _AfterXarray:
    """An import hook that adds ``.mf`` as soon as xarray has been imported.

    Importing xarray in this module would make `mfdask --help` a second slower.
    """

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        spec = PathFinder.find_spec(name, path) if name == "xarray" else None
        if spec is not None:
            loader: Any = spec.loader
            execute = loader.exec_module

            def execute_and_register(module: ModuleType) -> None:
                execute(module)
                _register(module)

            loader.exec_module = execute_and_register
        return spec


def install() -> None:
    """Add ``.mf`` to xarray's objects now, or else when xarray is imported."""
    if "xarray" in sys.modules:
        _register(sys.modules["xarray"])
    else:
        sys.meta_path.insert(0, _AfterXarray())
