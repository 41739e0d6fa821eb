import pytest

from zoo.fem.formats import read_deck


@pytest.fixture
def read(tmp_path):
    """Reads a deck from text or bytes, in a file whose name tells nothing."""

    def read(content, **options):
        (tmp_path / "part").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_deck(tmp_path / "part", **options)

    return read


@pytest.fixture
def gmsh():
    try:
        import gmsh
    except (ImportError, OSError) as error:
        pytest.skip(f"Gmsh does not load: {error}")
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    yield gmsh
    gmsh.finalize()
