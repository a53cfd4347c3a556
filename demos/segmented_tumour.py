"""A segmented tumour in an organ, with a treatment window in which cells die.

The demo makes its own NIfTI file: a lobed mass (label 2) inside a swelling (label 1).
"""

import nibabel
import numpy as np
from common import MESHES, Demo, is_first_rank
from mpi4py import MPI

import femtumor

demo = Demo.from_arguments(__file__, __doc__, size=0.12)
image = demo.out / "segmentation.nii.gz"
if is_first_rank() and (demo.overwrite or not image.exists()):
    # As from a scanner, the first axis runs from right to left.
    affine = np.array([[-0.03, 0, 0, 1.2], [0, 0.03, 0, -0.9], [0, 0, 0.03, -0.3], [0, 0, 0, 1]])
    points = nibabel.affines.apply_affine(affine, np.moveaxis(np.indices((60, 60, 60)), 0, -1))
    lobes = [((0.3, 0, 0.7), 0.3), ((0.4, 0.1, 0.35), 0.24), ((0.1, -0.1, 0.9), 0.2)]
    outside = np.min([np.linalg.norm(points - at, axis=-1) - size for at, size in lobes], axis=0)
    demo.out.mkdir(parents=True, exist_ok=True)
    labels = (outside < 0.1).astype(np.uint8) + (outside < 0)
    nibabel.save(nibabel.Nifti1Image(labels, affine), image)
MPI.COMM_WORLD.barrier()

case = femtumor.Case(
    mesh={"file": MESHES / "organ.geo", "size": demo.size},
    model={"m": "inf", "growth": "1 - 2.5 * (1 < t < 1.5)"},
    initial={"image": image, "labels": 2},
    time={"end": 3},
    output={"times": [1, 1.5]},
)
demo.announce(*demo.run(case).plot())
