"""Pixels, colour histograms and a network's embeddings."""

import gzip
from pathlib import Path

import numpy as np
from PIL import Image

from benchmarks.data.arrays import Arrays, coded, second_is_test

OMNIGLOT_PIXELS, CIFAR_PIXELS, BATCH = 28, 128, 50
ALOI_BINS = 128


def omniglot(folder: Path) -> Arrays:
    """From 0 for paper to 1 for ink."""
    files = sorted(folder.glob("*/*/*/*.png"))
    size = OMNIGLOT_PIXELS, OMNIGLOT_PIXELS
    pixels = [
        np.ravel(Image.open(f).convert("L").resize(size, Image.Resampling.BOX)) for f in files
    ]
    names = ["/".join(file.parts[-3:-1]) for file in files]
    return {"X": 1 - np.float32(pixels) / 255, "y": coded(names)}


def fashion(folder: Path) -> Arrays:
    def read(kind: str, header: int) -> list[np.ndarray]:
        files = (folder / f"{part}-{kind}-ubyte.gz" for part in ("train", "t10k"))
        return [np.frombuffer(gzip.decompress(f.read_bytes())[header:], np.uint8) for f in files]

    labels, pixels = read("labels-idx1", 8), read("images-idx3", 16)
    y = coded(np.concatenate(labels))
    return {
        "X": np.concatenate(pixels).reshape(len(y), -1),
        "y": y,
        "is_test": second_is_test(*labels),
    }


def aloi(*files: Path) -> Arrays:
    """Lines such as `541 | 1:8 2:6`, in which objects and bins count from 1."""
    train, test = (gzip.decompress(file.read_bytes()).decode().splitlines() for file in files)
    X, objects = np.zeros((len(train) + len(test), ALOI_BINS), np.uint8), []
    for row, line in zip(X, train + test, strict=True):
        label, _, entries = line.partition("|")
        bins, counts = np.array(entries.replace(":", " ").split(), int).reshape(-1, 2).T
        row[bins - 1] = counts
        objects.append(int(label))
    return {"X": X, "y": coded(objects), "is_test": second_is_test(train, test)}


def cifar_embeddings(folder: Path, weights: Path) -> Arrays:
    """EfficientNet-Lite0's last layer, which lies between 0 and 6, rounded to bytes."""
    import torch
    from efficientnet_lite_pytorch import EfficientNet

    network = EfficientNet.from_name("efficientnet-lite0", image_size=CIFAR_PIXELS).eval()
    network.load_state_dict(torch.load(weights, weights_only=True))

    @torch.no_grad()
    def embed(files: list[Path]) -> np.ndarray:
        size = CIFAR_PIXELS, CIFAR_PIXELS
        pixels = [
            Image.open(f).convert("RGB").resize(size, Image.Resampling.BICUBIC) for f in files
        ]
        images = (torch.from_numpy(np.float32(pixels)).permute(0, 3, 1, 2) - 127) / 128
        return (network.extract_features(images).mean((2, 3)) * 255 / 6).round().byte().numpy()

    train, test = (sorted(folder.glob(f"{part}/*/*.png")) for part in ("train", "test"))
    files = test + train
    X = np.concatenate([embed(files[at : at + BATCH]) for at in range(0, len(files), BATCH)])
    y = coded([file.parent.name for file in files])
    return {"X": X, "y": y, "is_test": np.arange(len(y)) < len(test)}
