"""Build the benchmarks' data files from local copies of their public sources."""

import argparse
from pathlib import Path

import numpy as np

from benchmarks.data import images, tables, text

CLINC = "oos-eval/data/data_full.json"
#: Each file's recipe, and the paths that it reads under the folder of sources.
RECIPES = {
    "aloi": (images.aloi, *(f"randembed/aloi/aloi_{part}.vw.gz" for part in ("train", "test"))),
    "bibtex": (
        tables.bibtex,
        *(f"mulan/data/multi-label/bibtex/bibtex-{part}.arff" for part in ("train", "test")),
    ),
    "brown_tags": (text.brown, "nltk_data/packages/corpora/brown.zip"),
    "california_housing": (tables.housing, "course-data-science/cal_housing.data"),
    "chembl": (tables.chembl, "deepchem/datasets/chembl_5thresh.csv.gz"),
    "cifar100_embeddings": (
        images.cifar_embeddings,
        "CIFAR-100-dataset",
        "efficientnet-lite0-57934424.pth",
    ),
    "citeulike": (text.citeulike, "citeulike-t/mult.dat", "citeulike-t/tag-item.dat"),
    "clinc150": (text.clinc, CLINC),
    "clinc150_embeddings": (text.clinc_embeddings, CLINC),
    "fashion_mnist": (images.fashion, "dataset-fashion-mnist/usr/share/datasets/fashion-mnist"),
    "lenk190": (
        tables.computers,
        "pmtk3/data/conjointAnalysisComputerBuyers/conjointAnalysisComputerBuyers.mat",
    ),
    "letter": (
        tables.letter,
        "r-cran-mlbench/usr/lib/R/site-library/mlbench/data/LetterRecognition.rda",
    ),
    "omniglot": (images.omniglot, "HowToTrainYourMAMLPytorch/datasets/omniglot_dataset"),
    "pbmc": (tables.pbmc, "fastTopics/data/pbmc_facs.RData"),
    "scene": (
        tables.scene,
        *(f"mulan/data/multi-label/scene/scene-{part}.arff" for part in ("train", "test")),
    ),
    "school": (tables.school, "MALSAR/data/school.mat"),
    "yahoo_arts": (tables.arts, "mldr.datasets/additional-data/yahoo_arts.rda"),
}


def build(name: str, sources: Path, file: Path) -> None:
    recipe, *paths = RECIPES[name]
    inputs = [sources / path for path in paths]
    for path in inputs:
        if not path.exists():
            raise FileNotFoundError(f"{path} is missing")
    arrays, unfinished = recipe(*inputs), file.with_suffix(".part.npz")
    np.savez_compressed(unfinished, **arrays)
    unfinished.replace(file)


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.data", description=__doc__)
    parser.add_argument("sources", type=Path, help="the folder of clones and unpacked packages")
    parser.add_argument("data", type=Path, help="the folder to fill; its files are kept")
    parser.add_argument("--only", nargs="+", choices=RECIPES, default=RECIPES, metavar="FILE")
    options = parser.parse_args()
    options.data.mkdir(parents=True, exist_ok=True)
    skipped = []
    for name in options.only:
        file = options.data / f"{name}.npz"
        try:
            if not file.exists():
                build(name, options.sources, file)
            print(f"{file} is ready", flush=True)
        except (FileNotFoundError, ModuleNotFoundError) as error:
            skipped.append(f"{name}: {error}")
    if skipped:
        raise SystemExit("\n".join(["not built:", *skipped]))


if __name__ == "__main__":
    main()
