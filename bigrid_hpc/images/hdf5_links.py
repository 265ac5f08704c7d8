"""The other files that an HDF5 file draws on: by external links, virtual arrays, or raw data kept outside."""

from pathlib import Path


def linked_files(path: Path) -> list[Path]:
    """Those that exist, and those that they draw on in turn. A file of another format has none."""
    found = [path.resolve()]
    for file in found:  # the list grows
        found += [part for part in dict.fromkeys(_named_in(file)) if part not in found]
    return found[1:]


def _named_in(path: Path) -> list[Path]:
    import h5py

    if not h5py.is_hdf5(path):
        return []
    linked: list[str] = []
    raw: list[str] = []
    with h5py.File(path, "r", locking=False) as file:

        def note(name: str, link: object) -> None:
            if isinstance(link, h5py.ExternalLink):
                linked.append(link.filename)
            elif isinstance(link, h5py.HardLink) and isinstance(array := file[name], h5py.Dataset):
                linked.extend(source.file_name for source in (array.virtual_sources() if array.is_virtual else ()))
                raw.extend(block[0] for block in array.external or ())

        file.visititems_links(note)
    # HDF5 tries these places in turn, but looks for raw data from the working folder alone.
    places = [(path.parent / name, Path(name), path.parent / Path(name).name) for name in linked]
    first = [next(filter(Path.is_file, tried), None) for tried in [*places, *((Path(name),) for name in raw)]]
    return [place.resolve() for place in first if place]
