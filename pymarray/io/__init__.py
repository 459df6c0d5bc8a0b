"""Read the files that people have, and write results."""

from pathlib import Path


def read(source, **options):
    """Provisional: targets of Spot files, h5ad and zarr."""
    import numpy as np
    import pandas as pd

    from pymarray.data import access, build
    from pymarray.io import store
    from pymarray.io.headings import named_spots, standard_spots

    path = Path(source)
    if path.suffix == ".h5ad":
        return store.read_h5ad(path)
    if store.is_zarr(path):
        return store.read_zarr(path, lazy=options.get("lazy", False))
    obs = pd.read_csv(path, sep="\t").rename(columns=lambda c: c.removeprefix("experiment "))
    obs = obs.rename(columns={"Names": "FileName"})
    obs.index = [Path(n).stem for n in obs["FileName"]]
    tables = [pd.read_csv(path.parent / n, sep="\t") for n in obs["FileName"]]
    names = {"R": "Rmean", "G": "Gmean", "Rb": "morphR", "Gb": "morphG", "pixels": "area"}
    layers = {k: np.array([t[v] for t in tables], float) for k, v in names.items()}
    layers["flags"] = np.array([-100 * t["badspot"] for t in tables], np.int16)
    gal = pd.read_csv(path.parent / "fish.gal", sep="\t", skiprows=21, keep_default_na=False)
    adata = build.from_layers(layers, obs, named_spots(standard_spots(gal)))
    access.update_meta(adata, source={"format": "spot", "files": list(obs["FileName"])})
    return adata
