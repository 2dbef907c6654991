"""Ways to write a paper from a plan, and to read it."""

import docx
import polars as pl
from docx.table import Table


def write_paper(study, folder, plan, name="paper.docx", **options):
    (folder / "plan.toml").write_bytes(plan.encode() if isinstance(plan, str) else plan)
    return study.report(folder / name, plan=folder / "plan.toml", **options)


def word_blocks(path):
    """In order, each paragraph's text, and each table as rows of text."""
    return [
        [[cell.text for cell in row.cells] for row in each.rows]
        if isinstance(each, Table)
        else each.text
        for each in docx.Document(path).iter_inner_content()
    ]


def word_tables(path):
    return [block for block in word_blocks(path) if isinstance(block, list)]


def word_text(path):
    return "\n".join(block for block in word_blocks(path) if isinstance(block, str))


def beside(path):
    """The files of a report, by name."""
    folder = path.with_name(f"{path.stem}-{path.suffix[1:]}-files")
    return {each.name: each for each in sorted(folder.glob("*"))}


def unrounded(path, number):
    [file] = [
        f for name, f in beside(path).items() if f"table-{number}-" in name and "unro" in name
    ]
    return pl.read_csv(file)
