name: mfdask
display_name: mfdask
contributions:
  commands:
    - id: mfdask.read
      title: Open a field or a result with mfdask
      python_name: mfdask.viewer.reader:get_reader
    - id: mfdask.panel
      title: Label with mfdask
      python_name: mfdask.viewer.panel:Panel
  readers:
    - command: mfdask.read
      accepts_directories: true
      filename_patterns: [
        "*.zarr", "*.npy", "*.nc", "*.nc3", "*.nc4", "*.cdf", "*.netcdf", "*.h5", "*.hdf5", "*.hdf",
        "*.tif", "*.tiff", "*.btf", "*.tf8", "*.tf2", "*.lsm", "*.svs",
        "*.png", "*.jpg", "*.jpeg", "*.jpe", "*.jfif", "*.bmp", "*.gif", "*.webp",
        "*.nii", "*.hdr", "*.img", "*.nrrd", "*.nhdr", "*.mif", "*.mih", "*.gz", "*.bz2",
        "*.mrc", "*.mrcs", "*.map", "*.ccp4", "*.rec", "*.st", "*.ali",
        "*.ctf", "*.ang", "*.osc", "*.cpr", "*.crc", "*.h5oina", "*.oh5", "*.edaxh5", "*.dream3d",
        "*.h5ebsd", "*.txt", "*.csv", "*.tsv", "*.dat",
      ]
  widgets:
    - command: mfdask.panel
      display_name: Labels and grains
