"""The `clean` subcommand, which takes data and no model."""

import argparse
import logging
import os
import uuid
from functools import partial
from pathlib import Path

from lightning_bilevel import bars, files
from lightning_bilevel.data.cache import home
from lightning_bilevel.errors import SetupError, check_count
from lightning_bilevel.labels.cleaning import encoders, job, samples
from lightning_bilevel.training.side_runs import failing_on_sigterm

log = logging.getLogger(__name__)

SUMMARY = "Find the wrong labels in a folder of class folders, or in a CSV file."


def run(words: list[str]) -> None:
    options = _parser().parse_args(words)
    try:
        with failing_on_sigterm(), bars.hidden(options.no_progress_bar):
            _clean(options)
    except (KeyboardInterrupt, SystemExit):
        log.warning("Stopped before the results were whole. Only the encoded samples are kept, for the next run.")
        raise


def _clean(options: argparse.Namespace) -> None:
    data, trusted = (given and files.local_copy(given, home()) for given in (options.data, options.trusted))
    for path in filter(None, (data, trusted)):
        if not path.exists():
            raise SetupError(f"{path} does not exist. Pass a folder of class folders, or a CSV file.")
    kind, foreign = ("a folder", ("label", "ignore", "encoding")) if data.is_dir() else ("a file", ("image_size",))
    if given := [name for name in foreign if getattr(options, name)]:
        raise SetupError(f"--{given[0]} does not apply to {data}, which is {kind}.")
    if trusted and (trusted.is_dir() != data.is_dir() or trusted.samefile(data)):
        raise SetupError(f"--trusted got {trusted}. Pass {kind} like {data}, with other samples.")
    seed = check_count("--seed", options.seed, at_least=0)
    _check_writable(options.output)
    model = options.model and str(
        files.local_copy(options.model, home()) if files.is_url(options.model) else options.model
    )
    if data.is_dir():
        size = None if options.image_size is None else check_count("--image_size", options.image_size)
        found = samples.from_folders(data, trusted, model, size)
    else:
        found = samples.from_tables(data, trusted, options.label, options.ignore, model, options.encoding)
    job.clean(
        found, data.resolve().name, options.output, seed, partial(files.origin_of, copy=data, source=options.data)
    )


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("lightning-bilevel clean", description=SUMMARY, allow_abbrev=False)
    add = parser.add_argument
    add("data", type=files.located, help="a folder with a folder of images for each class, or a CSV file")
    add("--label", metavar="COLUMN", help="the labels' column, unless it is called label, class, target or category")
    add("--trusted", type=files.located, metavar="DATA", help="a second folder or file, whose labels are right")
    add("--output", type=files.located, default=Path(), metavar="FOLDER", help="for suspects.csv and suspects.html")
    add(
        "--model",
        type=os.path.expanduser,
        help=f"a name in timm or on Hugging Face, or a folder (default: {encoders.IMAGE_MODEL} for images, "
        f"{encoders.TEXT_MODEL} for text)",
    )
    add("--image_size", type=int, metavar="PIXELS", help="the side that the model sees (default: about 96 or 224)")
    add("--ignore", action="append", default=[], metavar="COLUMN", help="a column that is no feature; may be repeated")
    add("--encoding", help="of the CSV file, if it is neither Unicode nor Windows-1252")
    add("--seed", type=int, default=0, help="decides the folds")
    add("--no_progress_bar", action="store_true", help="draw none, even on a terminal")
    return parser


def _check_writable(folder: files.Location) -> None:
    try:
        files.opened(probe := files.located(folder, f".suspects-{uuid.uuid4().hex}"), "xb").close()
        files.remove(probe)
    except OSError as error:
        raise SetupError(
            f"Nothing can be written in {folder} ({error.strerror or error}). Pass another --output."
        ) from error
