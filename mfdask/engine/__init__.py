"""The engine: it runs tasks on chunks with halos through Dask, and keeps what they leave."""
