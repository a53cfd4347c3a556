from functools import cache

import nibabel
import numpy as np
import pytest
from geometry_tools import centres, domain_of, grid, start_of, volumes
from PIL import Image

from femtumor import FemtumorError

# As seen: the top row first.
LETTER = np.array([[0, 1, 1, 1], [0, 1, 0, 0], [0, 1, 0, 0]], dtype=np.uint8)
cubes = cache(lambda dim: grid(dim, 1, 0, 8))


def filled(domain, **initial):
    """The lower corners of the unit cells that the start fills."""
    density = start_of(domain, **initial)
    assert set(density) == {0, 1}
    return sorted(map(tuple, centres(domain)[density == 1].astype(int).tolist()))


def palette(indices, colours):
    image = Image.fromarray(indices)
    image.putpalette(np.ravel(colours).tolist())
    return image


def coloured(background, tumour):
    return Image.fromarray(np.array([background, tumour], dtype=np.uint8)[LETTER])


PICTURES = {
    "1-bit": Image.fromarray(LETTER == 1),
    "0 and 1": Image.fromarray(LETTER),
    "16-bit": Image.fromarray(LETTER.astype(np.uint16) * 256),
    "palette, white first": palette(1 - LETTER, [[255] * 3, [0] * 3]),
    "palette without black": palette(LETTER, [[68, 1, 84], [253, 231, 37]]),
    "blue": coloured([0, 0, 0], [0, 0, 1]),
    "opaque": coloured([0, 0, 0, 255], [255, 0, 0, 255]),
    "black on nothing": coloured([255, 255, 255, 0], [0, 0, 0, 255]),
}


@pytest.mark.parametrize("suffix", [".png", ".TIF"])
@pytest.mark.parametrize("kind", PICTURES)
def test_a_picture_stands_upright_on_its_origin(kind, suffix, tmp_path):
    PICTURES[kind].save(path := tmp_path / f"é a{suffix}")
    found = filled(cubes(2), image=path, pixel_size=1, origin=[2, 1])
    assert found == [(3, 1), (3, 2), (3, 3), (4, 3), (5, 3)]


def test_labels_and_oblong_pixels(tmp_path, caplog):
    Image.fromarray(np.array([[1, 2, 3]], dtype=np.uint8)).save(path := tmp_path / "a.png")
    found = filled(cubes(2), image=path, pixel_size=[1, 2], labels=[1, 3, 4])
    assert found == [(0, 0), (0, 1), (2, 0), (2, 1)]
    assert "labels [4]" in caplog.text


def test_a_stack_rises_page_by_page(tmp_path):
    pages = [Image.fromarray(np.array(p, dtype=np.uint8)) for p in ([[1], [0]], [[0], [1]])]
    pages[0].save(path := tmp_path / "a.tiff", save_all=True, append_images=pages[1:])
    assert filled(cubes(3), image=path, pixel_size=1) == [(0, 0, 1), (0, 1, 0)]


@pytest.mark.parametrize("grey", [False, True])
def test_fine_pixels_and_specks_keep_their_area(grey, tmp_path):
    y, x = np.mgrid[:600, :600]
    values = np.clip(80.5 - np.hypot(x - 300, y - 300), 0, 1)
    values[::41, ::37] = 1
    Image.fromarray((255 * values).astype(np.uint8) if grey else values > 0.5).save(
        tmp_path / "a.png"
    )
    domain = domain_of(shape="rectangle", bounds=[[-1, 7]] * 2, size=0.3)
    area = start_of(domain, image=tmp_path / "a.png", pixel_size=0.01) @ volumes(domain)
    assert area == pytest.approx((values > 0.5).sum() * 1e-4, rel=0.002)


def test_a_mask_beyond_the_mesh(tmp_path, caplog):
    Image.fromarray(LETTER).save(path := tmp_path / "a.png")
    start_of(cubes(2), image=path, pixel_size=1, origin=[4, 5])
    assert "lost" not in caplog.text
    start_of(cubes(2), image=path, pixel_size=1, origin=[5.5, 0])
    assert "30.0 % of the mask lies outside" in caplog.text
    with pytest.raises(FemtumorError, match=r"outside the mesh.*\[10, 13\] × \[0, 3\]"):
        start_of(cubes(2), image=path, pixel_size=1, origin=[9, 0])


def test_black_on_white_draws_a_warning(tmp_path, caplog):
    Image.fromarray(np.pad(LETTER, 1) == 0).save(path := tmp_path / "a.png")
    start_of(cubes(2), image=path, pixel_size=1)
    assert "initial.labels" in caplog.text
    assert len(filled(cubes(2), image=path, pixel_size=1, labels=0)) == 5


def segmentation(unit="mm", scale=1):
    voxels = np.zeros((3, 4, 5), dtype=np.int16)
    voxels[0, 1, 2:4], voxels[2, 3, 4] = 4, 2
    affine = np.array([[2, 0, 0, 2], [0, 1, 0, 0.5], [0, 0, 1, 1.5], [0, 0, 0, 1]])
    affine[:3] *= scale
    image = nibabel.Nifti1Image(voxels, affine)
    image.header.set_xyzt_units(unit)
    return image


@pytest.mark.parametrize(
    "image",
    [
        segmentation(),
        segmentation().as_reoriented([[0, -1], [1, -1], [2, 1]]),
        segmentation().as_reoriented([[2, -1], [0, 1], [1, -1]]),
        segmentation("micron", 1000),
        nibabel.Nifti2Image(segmentation().get_fdata()[..., None], segmentation().affine),
    ],
)
def test_nifti_is_placed_by_its_affine_and_units(image, tmp_path):
    image.to_filename(path := tmp_path / "a.nii.gz")
    found = filled(cubes(3), image=path.rename(tmp_path / "é.NII.GZ"), labels=4)
    assert found == [(1, 1, 3), (1, 1, 4), (2, 1, 3), (2, 1, 4)]


def test_an_oblique_nifti_keeps_its_volume_and_centre(tmp_path):
    affine = np.array([[0.6, -0.8, 0, 4], [0.8, 0.6, 0, 2], [0, 0, -0.7, 5], [0, 0, 0, 1]])
    nibabel.Nifti1Image(np.ones((3, 3, 3), np.uint8), affine).to_filename(tmp_path / "a.nii")
    density = start_of(cubes(3), image=tmp_path / "a.nii")
    assert density.sum() == pytest.approx(27 * 0.7, rel=0.002)
    assert density @ centres(cubes(3)) / density.sum() == pytest.approx(affine[:3].sum(1), abs=0.03)


def test_one_nifti_slice_starts_a_2d_run(tmp_path):
    segmentation().slicer[:, :, 4:].to_filename(tmp_path / "a.nii")
    assert filled(cubes(2), image=tmp_path / "a.nii") == [(5, 3), (6, 3)]


@pytest.mark.parametrize(
    ("name", "dim", "more", "message"),
    [
        ("a.png", 2, {}, r"needs initial\.pixel_size"),
        ("a.png", 3, {"pixel_size": 1}, "the mesh is 3D"),
        ("a.png", 2, {"pixel_size": 1, "origin": [0, 0, 0]}, r"initial\.origin"),
        ("a.png", 2, {"pixel_size": 1, "labels": 7}, "values: 0, 1"),
        ("black.png", 2, {"pixel_size": 1}, "empty"),
        ("cut a.png", 2, {"pixel_size": 1}, "cut off"),
        ("a.nii", 3, {"pixel_size": 1}, r"Remove initial\.pixel_size"),
        ("a.nii", 2, {}, "the mesh is 2D"),
        ("cut a.nii", 3, {}, "cut off"),
    ],
)
def test_mistakes_are_refused(name, dim, more, message, tmp_path):
    Image.fromarray(LETTER).save(tmp_path / "a.png")
    Image.fromarray(0 * LETTER).save(tmp_path / "black.png")
    segmentation().to_filename(tmp_path / "a.nii")
    for whole in ("a.png", "a.nii"):
        (tmp_path / f"cut {whole}").write_bytes((tmp_path / whole).read_bytes()[:-32])
    with pytest.raises(FemtumorError, match=rf"initial\.image = .*{name}.*{message}"):
        start_of(cubes(dim), image=tmp_path / name, **more)
