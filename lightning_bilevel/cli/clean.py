"""The `clean` and `correct` subcommands, which take data and no model."""

import argparse
import logging
from collections.abc import Callable
from typing import Any

from lightning_bilevel.labels.cleaning import clean, correct, encoders
from lightning_bilevel.training.side_runs import failing_on_sigterm

log = logging.getLogger(__name__)

_DATA = "a folder with a folder of images for each class, or a table: CSV, JSON Lines, Parquet or xlsx"


def run_clean(words: list[str]) -> None:
    parser = _parser("clean", "Find the wrong labels in a folder of class folders, or in a table.")
    add = parser.add_argument
    add("--label", metavar="COLUMN", help="the labels' column, unless it is called label, class, target or category")
    add("--trusted", metavar="DATA", help="a second folder or file whose labels are right, or a review's decisions.csv")
    add("--groups", metavar="COLUMN", help="each row's patient, recording or the like, whose rows share a fold")
    add("--output", default=".", metavar="FOLDER", help="for suspects.csv and suspects.html")
    add(
        "--model",
        help=f"a name in timm or on Hugging Face, or a folder (default: {encoders.IMAGE_MODEL} for images, "
        f"{encoders.TEXT_MODEL} for text)",
    )
    add("--image_size", type=int, metavar="PIXELS", help="the side that the model sees (default: about 96 or 224)")
    add("--ignore", action="append", default=[], metavar="COLUMN", help="a column that is no feature; may be repeated")
    add("--seed", type=int, default=0, help="decides the folds")
    add("--no_progress_bar", dest="progress_bar", action="store_false", default=None, help="draw none")
    kept = "Stopped before the results were whole. Only the encoded samples are kept, for the next run."
    _run(clean, parser.parse_args(words), kept)


def run_correct(words: list[str]) -> None:
    parser = _parser("correct", "Write a copy of the data with a review's decisions applied.")
    parser.add_argument("decisions", help="the decisions.csv from the page that `clean` wrote")
    parser.add_argument("--output", required=True, metavar="COPY", help="the new file or folder")
    _run(correct, parser.parse_args(words), "Stopped. No copy was written.")


COMMANDS = {"clean": run_clean, "correct": run_correct}


def _parser(name: str, description: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(f"lightning-bilevel {name}", description=description, allow_abbrev=False)
    parser.add_argument("data", help=_DATA)
    parser.add_argument("--encoding", help="of the file, if it is neither Unicode nor Windows-1252")
    parser.add_argument(
        "--no_header", dest="header", action="store_false", default=None, help="the first row is data, if in doubt"
    )
    return parser


def _run(function: Callable[..., Any], options: argparse.Namespace, if_stopped: str) -> None:
    try:
        with failing_on_sigterm():
            function(**vars(options))
    except (KeyboardInterrupt, SystemExit):
        log.warning(if_stopped)
        raise
