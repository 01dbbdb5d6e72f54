"""Folders as people keep them give the same data as clean ones."""

import struct
import unicodedata
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image, ImageOps

from lightning_bilevel import ImageFolderDataModule, SetupError
from lightning_bilevel.data.images import read_image, read_images
from lightning_bilevel.labels import folders
from tests.images import write_colours

GREY = Image.fromarray(np.arange(64, dtype=np.uint8).reshape(8, 8) * 4)


def rotated(path):
    exif = Image.Exif()
    exif[0x0112] = 6
    GREY.transpose(Image.Transpose.ROTATE_90).save(path, exif=exif)


SAVERS = {
    "grey.png": GREY.save,
    "UPPER.BMP": GREY.convert("RGB").save,
    "alpha.png": GREY.convert("RGBA").save,
    "palette.gif": GREY.save,
    "cmyk.tiff": GREY.convert("RGB").convert("CMYK").save,
    "deep.png": Image.fromarray(np.asarray(GREY).astype(np.uint16) * 257).save,
    "twelve bits.png": Image.fromarray((np.asarray(GREY) / 255 * 4095).round().astype(np.uint16)).save,
    "float.tif": Image.fromarray(np.asarray(GREY, np.float32) / 255).save,
    "float to 255.tif": GREY.convert("F").save,
    "int32.tif": GREY.convert("I").save,
    "really a png.jpg": lambda path: GREY.save(path, "PNG"),
    "tourné.png": rotated,
}


@pytest.mark.parametrize("name", SAVERS)
def test_a_format_gives_the_same_pixels(name, tmp_path):
    SAVERS[name](tmp_path / name)
    assert torch.equal(read_images([tmp_path / name], 8)[0], torch.tensor(np.array(GREY)).expand(3, 8, 8))


@pytest.mark.parametrize("pixel", [-1000.0, 1e6, np.nan])
def test_pixels_of_no_known_range_are_refused(pixel, tmp_path):
    Image.fromarray(np.array([[pixel, 0.5]], np.float32)).save("odd.tif")
    with pytest.raises(SetupError, match=r"odd\.tif \(its pixels run from"):
        read_images([tmp_path / "odd.tif"], 8)


def test_other_sizes_are_cropped_and_transparency_is_white(tmp_path):
    wide = Image.new("RGB", (90, 30), "red")
    wide.paste("blue", (20, 0, 70, 30))
    wide.save("wide.png")
    Image.new("RGBA", (3, 3), (9, 9, 9, 0)).save("clear.png")
    images = read_images([tmp_path / "wide.png", tmp_path / "clear.png"], 8)
    assert images.flatten(2).unique(dim=2).squeeze().tolist() == [[0, 0, 255], [255, 255, 255]]


def loaded(train="train", trusted="trusted"):
    data = ImageFolderDataModule(train, trusted, image_size=8)
    data.setup()
    return data


@pytest.fixture
def clean(tmp_path):
    write_colours(tmp_path / "train", 4)
    write_colours(tmp_path / "trusted", 5, seed=1)
    return loaded()


def assert_same(first, second):
    torch.testing.assert_close(first.train[:], second.train[:], rtol=0, atol=0)
    torch.testing.assert_close(first.trusted[:], second.trusted[:], rtol=0, atol=0)


def test_clutter_changes_nothing_and_nothing_is_written_there(clean, tmp_path, messages):
    for name in (
        ".DS_Store",
        "notes.txt",
        "cover.jpg",
        "red/._red-0.png",
        "red/Thumbs.db",
        ".cache/a.png",
        "__MACOSX/red/a.png",
    ):
        (tmp_path / "train" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "train" / name).write_text("not an image")
    (tmp_path / "train" / "an empty folder").mkdir()
    before = set((tmp_path / "train").rglob("*"))
    assert_same(loaded(), clean)
    assert set((tmp_path / "train").rglob("*")) == before
    assert all(part in messages.getvalue() for part in ("Skipped 7", "4 hidden", "2 not an image", "1 outside"))


@pytest.mark.parametrize(
    ("link", "target"),
    [
        ("train/blue/loop", ".."),
        ("train/blue/above", "../.."),
        ("train/blue/a", "../red"),
        ("train/azure", "red"),
        ("train/blue/a.png", "../red/red-0.png"),
        ("train/blue/a", "../../trusted/red"),
        ("train/blue/a", "../../trusted"),
        ("trusted/blue/a", "../../train"),
    ],
)
def test_a_link_adds_no_file_twice(clean, tmp_path, link, target, messages):
    (tmp_path / link).symlink_to(target)
    assert_same(loaded(), clean)
    assert "Skipped" in messages.getvalue()


def test_no_file_is_in_both_sets(clean, tmp_path):
    (tmp_path / "trusted").rename(tmp_path / "train" / "checked")
    assert_same(loaded(trusted="train/checked"), clean)
    (tmp_path / "train" / "checked" / "red" / "link.png").symlink_to("../../red/red-0.png")
    data = loaded(trusted="train/checked")
    assert (len(data.train), len(data.trusted)) == (11, 16)
    with pytest.raises(SetupError, match="for both sets"):
        loaded(trusted="train/red/..")


def test_a_second_fit_sees_a_file_that_was_moved(clean, tmp_path):
    (tmp_path / "train" / "red" / "red-0.png").rename(tmp_path / "train" / "blue" / "red-0.png")
    clean.setup("fit")
    assert clean.train_labels().bincount().tolist() == [5, 4, 3]


def test_one_class_spelled_in_two_ways(clean, tmp_path):
    (tmp_path / "train" / "red").rename(tmp_path / "train" / unicodedata.normalize("NFD", "rosé clair"))
    (tmp_path / "trusted" / "red").rename(tmp_path / "trusted" / "Rosé clair")
    assert loaded().classes == ["blue", "green", "rosé clair"]
    assert_same(loaded(), clean)


@pytest.mark.parametrize("lacking", ["train", "trusted"])
def test_a_missing_class_shifts_no_label(tmp_path, lacking):
    for name in ("train", "trusted"):
        write_colours(tmp_path / name, 5, classes=["blue", "red"] if name == lacking else ["blue", "green", "red"])
    assert getattr(loaded(), lacking)[:][1].unique().tolist() == [0, 2]


def test_every_broken_image_is_named(clean, tmp_path):
    (tmp_path / "train" / "red" / "empty.jpg").touch()
    cut = tmp_path / "train" / "blue" / "blue-1.png"
    cut.write_bytes(cut.read_bytes()[:80])
    with pytest.raises(SetupError, match=r"(?s)2 of the images.*blue-1\.png.*empty\.jpg"):
        loaded()


def test_a_folder_too_large_for_memory_gives_the_same_batches(clean, monkeypatch):
    monkeypatch.setattr(folders, "_MEMORY_LIMIT", 0)
    streamed = loaded()
    assert not torch.is_tensor(streamed.train.images)
    torch.testing.assert_close(*(next(iter(data.train_dataloader())) for data in (streamed, clean)), rtol=0, atol=0)


def test_wrong_folders(clean, tmp_path):
    with pytest.raises(SetupError, match="absent is not a folder"):
        loaded("absent")
    with pytest.raises(SetupError, match="no images in class folders"):
        loaded("train/red")
    write_colours(tmp_path / "other", 5, classes=["red"]).joinpath("red").rename(tmp_path / "other" / "cat")
    with pytest.raises(SetupError, match="no class in common"):
        loaded(trusted="other")


def exif_with(tag, kind, count, value, tail=b""):
    """Turned by a quarter, and with one more tag."""
    entries = struct.pack("<HHII", 274, 3, 1, 6) + struct.pack("<HHI4s", tag, kind, count, value)
    return b"Exif\0\0II*\0" + struct.pack("<IH", 8, 2) + entries + bytes(4) + tail


@pytest.mark.parametrize(
    ("name", "block", "size"),
    [
        ("negative.jpg", exif_with(282, 10, 1, struct.pack("<I", 38), struct.pack("<ii", -72, 1)), (16, 24)),
        ("text.jpg", exif_with(282, 2, 3, b"72"), (16, 24)),
        ("rubbish.png", b"Exif\0\0nothing of use", (24, 16)),
    ],
    ids=range(3),
)
def test_an_odd_exif_tag_does_no_harm(name, block, size):
    Image.new("RGB", (24, 16), "red").save(name, exif=block)
    assert read_image(Path(name), 32).size == size


@pytest.mark.parametrize("orientation", range(1, 9))
def test_each_orientation_is_pillow_s(orientation):
    (exif := Image.Exif())[274] = orientation
    GREY.save("turned.png", exif=exif)
    assert np.array_equal(
        read_image(Path("turned.png"), 8).convert("L"), ImageOps.exif_transpose(Image.open("turned.png"))
    )


@pytest.mark.parametrize("colour", ["white", "black", "grey", "yellow"])
def test_a_shape_on_a_transparent_ground_stays_visible(colour):
    (image := Image.new("RGBA", (8, 8))).paste(colour, (2, 2, 6, 6))
    image.save("shape.png")
    grey = np.asarray(read_image(Path("shape.png"), 8).convert("L"), dtype=float)
    assert abs(grey[0, 0] - grey[4, 4]) > 100


@pytest.mark.parametrize(("top", "brightest"), [(3500, 60_000), (4200, 4200), (260, 260)])
def test_deep_images_that_are_alike_stay_so(top, brightest):
    means = []
    for scale in (0.95, 1.0):
        pixels = np.tile(np.linspace(0, scale * top, 32).astype(np.uint16), (32, 1))
        pixels[0, 0] = brightest * (scale == 1)
        Image.fromarray(pixels).save("scan.tif")
        means.append(np.mean(read_image(Path("scan.tif"), 32)))
    assert means[1] == pytest.approx(means[0], rel=0.1)


def test_a_very_large_image_is_shrunk_before_it_is_converted(monkeypatch):
    monkeypatch.setattr("lightning_bilevel.data.images._LARGEST", 20)
    Image.new("I;16", (100, 50), 65535).save("large.png")
    image = read_image(Path("large.png"), 8)
    assert (image.size, image.getpixel((0, 0))) == ((20, 10), (255, 255, 255))
