"""records/mesh.npz: the mesh or the model grid of a run, so that its report and its exports need no other file."""

from ensemble.core.errors import RunError
from ensemble.domains.domain import Domain
from ensemble.domains.mesh import Mesh
from ensemble.domains.model_grids.model_grid import ModelGrid
from ensemble.storage.run_directory import RunDirectory


def save_mesh(directory: RunDirectory, domain: Domain) -> None:
    """Save the domain if it has cells. The stores' coordinates say all about any other."""
    if isinstance(domain.space, Mesh | ModelGrid):
        directory.save("mesh", domain.space.arguments())


def load_mesh(directory: RunDirectory) -> Mesh | ModelGrid | None:
    """The mesh or model grid that the run was made on, or None for a run on a grid or on points."""
    recorded = directory.record()["workflow"]["grid"]
    if not recorded.keys() & {"mesh", "model_grid"}:
        return None
    arguments = directory.load("mesh")
    if arguments is None:
        raise RunError(
            f"{directory.folder.location}/records/mesh.npz is missing or damaged. Copy the whole run, or repair it "
            "with 'ensemble verify --repair' and its workflow file."
        )
    if "model_grid" in recorded:
        return ModelGrid.restored(arguments)
    mesh = Mesh(**arguments)
    return mesh if "polygons" in recorded["mesh"] else mesh.as_released()
