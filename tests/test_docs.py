"""Every snippet in the README and the manual runs, and every link leads somewhere."""

import importlib.util
import re
import shlex
from pathlib import Path

import pytest

from lightning_bilevel import clean
from lightning_bilevel.cli import main
from tests.images import write_cifar_like, write_colours
from tests.labels.support import write_shops
from tests.support import REPOSITORY, slow

PAGES = [REPOSITORY / "README.md", REPOSITORY / "CONTRIBUTING.md", *sorted((REPOSITORY / "docs").rglob("*.md"))]
TEXTS = {page: page.read_text("utf-8") for page in PAGES}
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)
FILES = {
    text: file
    for page in TEXTS.values()
    for _, text in BLOCK.findall(page)
    if (file := re.match(r"# (\S+\.(py|yaml))\n", text))
}


def run_command(line):
    """Run one of the library's commands for two steps. Any other must name a file or a target that exists."""
    program, *words = shlex.split(line, comments=True)
    if words[:1] in (["clean"], ["correct"]):
        if words[0] == "correct":  # As the page would save them.
            clean(words[1], "sentiment").decisions().to_csv(words[2], index=False)
        main(words)
    elif program == "lightning-bilevel":
        shorter = ["--data.batch_size=2", "--data.image_size=8", "--model.report_accuracies=false"]
        main(
            [
                *words,
                *(["--trainer.max_steps=2"] if words[0] in ("fit", "tune", "weigh", "compare") else []),
                *(["--trainings=2"] if words[0] == "tune" else []),
                *(shorter if "--data.train" in words else []),
            ]
        )
    elif program == "make":
        assert f"\n{words[0]}:" in (REPOSITORY / "Makefile").read_text()
    elif program == "python":
        assert importlib.util.find_spec(words[1]) if words[0] == "-m" else (REPOSITORY / words[0]).is_file()
    else:
        assert program == "pip"


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "page",
    [slow(page) if "--model.model resnet18" in text else page for page, text in TEXTS.items() if BLOCK.search(text)],
    ids=lambda page: page.relative_to(REPOSITORY).as_posix(),
)
def test_the_snippets_run(page, tmp_path, monkeypatch, brief, colour_model):
    monkeypatch.setattr("sys.argv", ["lightning-bilevel"])
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr("torch.cuda.device_count", lambda: 0)
    Path("configs").symlink_to(REPOSITORY / "configs")
    write_cifar_like(tmp_path / "data")
    for folder in ("train", "trusted", "photos"):
        write_colours(tmp_path / folder, 5)
    write_shops("reviews.csv", label="sentiment")
    for file in FILES.values():  # One page may use another's.
        Path(file[1]).write_text(file.string)
    namespace = {"__name__": "__main__"}
    for language, text in BLOCK.findall(TEXTS[page]):
        if text in FILES or language == "text":  # A picture, or commands for a server.
            continue
        if language == "python":
            exec(compile(text, page.name, "exec"), namespace)
        else:
            assert language == "sh"
            for line in text.splitlines():
                run_command(line)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(REPOSITORY).as_posix())
def test_the_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", BLOCK.sub("", TEXTS[page])):
        target = page.parent / file if file else page
        assert target.is_file(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
